"""`cut`: a small capture, with no disk data or secrets."""

"""`extract`: the disk blocks that crossed the wire."""

"""Files or a pipe -> batches of frames."""

"""One connection from two capture points: each end is judged from the capture nearer to it."""

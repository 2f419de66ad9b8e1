"""What gets as far as TCP: batches of a useful size, without copies or other traffic."""

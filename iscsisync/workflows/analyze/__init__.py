"""`analyze`: what happened, and what each scheme would have buffered."""

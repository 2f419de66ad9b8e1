"""Whole jobs, from a capture to typed results: each joins the layers before it."""

"""Frames -> TCP segments, as columns."""

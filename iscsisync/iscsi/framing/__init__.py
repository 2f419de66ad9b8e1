"""Bytes and gaps -> PDUs: the length chain, and in `search` the way back to it."""

"""Follow TCP connections, and reassemble their streams.

The input is TCP segments. The output is each stream's bytes in order, with explicit gaps, and a
history of the segments and ACKs that `analysis` interprets. This package knows nothing of PDUs.
"""

"""Decode frames down to their TCP segments.

The input is a batch of frames, and the output is a table of segments. Pause frames and ICMP errors
are kept too. Only IP fragment reassembly carries state from one batch to the next.
"""

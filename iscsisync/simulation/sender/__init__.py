"""Simulated TCP senders, modelled on Linux.

`tcp` is one sender, and `connections` runs several on one link. `fast_forward` and `cross_traffic`
approximate what would take too long to send. Nothing here knows of framing schemes.
"""

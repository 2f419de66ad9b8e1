"""The simulated network: a path's parameters, the shared bottleneck, and random loss.

It carries transmissions and calls the senders back. It knows nothing of TCP's rules or of PDUs.
"""

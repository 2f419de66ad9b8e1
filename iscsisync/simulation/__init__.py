"""Simulate TCP with packet loss, to give a stream's PDUs new arrivals.

A `workload` is sent by a `sender` over a `network`. `trials` scores the schemes on what arrives,
`rare_loss` estimates the same by importance sampling, and `sweep` decides how many trials each
combination of parameters gets. Results depend only on the seed, and never on the machine.
"""

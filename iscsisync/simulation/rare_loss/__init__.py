"""Estimate the figures by importance sampling, where losses are too rare for whole trials.

`sampler` explains the method. `overlap` adds what other connections buffer at the same time, and
`slowdown` estimates the goodput that limited memory costs.
"""

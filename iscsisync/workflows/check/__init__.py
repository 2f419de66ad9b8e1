"""The work of `check`: compare captures with a baseline, another capture or budgets.

`gate` drives the other modules. `observation` reads a capture, `comparison` and `health` decide
what got worse, and `baseline` reads and writes the file.
"""

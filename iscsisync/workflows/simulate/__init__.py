"""The work of `simulate`: compare the schemes under simulated loss.

`traffic` builds the flows, `simulator` runs the sweep, and `write` saves one trial as a capture.
"""

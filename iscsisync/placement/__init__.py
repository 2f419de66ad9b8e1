"""Score the framing schemes: which bytes a receiver places directly, and which it buffers.

The input is a trace and a scheme, and the output is figures. `receiver` scores a whole trace, and
`memory` is a receiver with limited memory that takes one segment at a time. This package knows
nothing of captures or TCP, so real and simulated traffic are scored alike.
"""

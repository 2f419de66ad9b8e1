"""Types and helpers that every other package uses.

They are errors, warnings, event codes, limits, units, time spans, NumPy tables and the trace of a
stream. This package imports no other package of iscsisync.
"""

"""One trial of an experiment: its parameters, its scoring and its tally.

The input is what the simulated senders delivered, and the output is a `Tally`. `intervals` has the
statistics that turn many tallies into estimates.
"""

"""Workloads: the sizes of the PDUs that a simulated sender sends, and what each waits for.

A workload is either built in, or taken from a capture together with its measured path. Only the
built-in workload has payload, which is used for writing captures.
"""

"""Split each command's latency into loss, path, array, host and unknown.

`steps` cuts a command into waits for single PDUs, and `waits` assigns each to a part. `delays` logs
the long waits as events.
"""

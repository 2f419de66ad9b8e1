"""Turn the events of a path into problems.

Each family of problems has one module with its thresholds, detectors and wording: `login`,
`downtime`, `errors`, `refusals`, `network` and `slow_ends`. `resolver` drops the faults that others
explain, and `judge` runs it all. Detectors are pure functions of a `PathRecord`.
"""

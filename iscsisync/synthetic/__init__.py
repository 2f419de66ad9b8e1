"""The built-in workload, and the writer that turns a trial of it into a capture."""

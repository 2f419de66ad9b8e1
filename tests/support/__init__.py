"""Tools for making captures, shared by the tests, the benchmark and the fuzzers."""

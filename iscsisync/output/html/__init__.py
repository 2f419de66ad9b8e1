"""`analyze --html`: one file with the verdict and the charts."""

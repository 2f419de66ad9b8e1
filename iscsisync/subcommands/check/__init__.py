"""`check`: the regression gate."""

"""A trace and a scheme -> figures."""

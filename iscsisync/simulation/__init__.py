"""A trace and a network -> other arrivals."""

"""Drives a capture through the layers before it, and joins PDUs with arrivals into traces."""

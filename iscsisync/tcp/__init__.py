"""Segments -> per stream: ordered bytes, gaps, and arrivals at the receiver."""

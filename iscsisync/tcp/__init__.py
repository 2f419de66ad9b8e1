"""Segments -> ordered bytes and gaps, and a history of what the capture point saw."""

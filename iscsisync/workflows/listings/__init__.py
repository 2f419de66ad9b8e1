"""The work of the commands that print rows while the capture is still being read.

Each listing has one table of columns, from which JSON, CSV and text all take their fields.
"""

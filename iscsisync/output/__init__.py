"""Render results as text tables, JSON, CSV, JUnit XML, plots and the HTML report.

The input is the results of `workflows`. Nothing here reads a capture or works out a new figure.
"""

"""The HTML report of `analyze`: one file that opens with no network.

`report` fills in the template `report.html`, and `charts` builds the figure for Plotly.
"""

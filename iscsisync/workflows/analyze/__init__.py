"""The work of `analyze`: score the schemes on a capture, and sum up its commands and problems.

`analyser` drives the other modules, and `result` defines what it returns.
"""

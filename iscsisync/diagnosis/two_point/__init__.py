"""Analyse a connection that was captured at two points.

Each end is judged from the capture nearer to it, and the path by the difference. The main point
gives the bytes and commands; the second point only amends the events and the split of the time.
"""

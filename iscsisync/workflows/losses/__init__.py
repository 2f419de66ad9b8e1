"""The work of `losses`: list a capture's loss episodes, and explain one segment by segment.

`log` scores and numbers the episodes, for `analyze` too. `walk` explains one episode.
"""

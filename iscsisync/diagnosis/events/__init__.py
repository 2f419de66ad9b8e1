"""Log what happened on each connection as events: logins, pings, resets, windows and so on.

`gather` collects the events of all connections. Nothing here decides whether one is a problem.
"""

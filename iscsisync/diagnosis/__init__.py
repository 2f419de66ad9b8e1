"""Commands and stalls -> where the time went, the story of the sessions, findings, a verdict."""

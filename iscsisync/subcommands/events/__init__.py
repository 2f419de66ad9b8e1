"""`events`: a row an event, the story of the sessions."""

"""What each command does, as a library.

Each package takes an `Input` and returns a result of plain data: `analyze`, `simulate`, `check`,
`cut`, `extract`, and `listings` for the commands that print rows. Nothing here uses click or lays
out text. `output` renders the results.
"""

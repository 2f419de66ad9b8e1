"""Run an experiment over all combinations of its parameters, and estimate its figures.

`plan` lists the runs, `schedule` decides how many trials each needs, and `runner` performs them.
`series` and `statistics` turn the tallies into figures, and `sizing` searches for the least memory.
"""

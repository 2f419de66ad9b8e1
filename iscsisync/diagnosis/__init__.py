"""Find out what went wrong in a capture, and where the commands' time went.

The input is the pipeline's chunks and their SCSI commands. `events` logs what happened, `latency`
splits each command's time, and `two_point` adds a capture from the other end. In `problems`,
detectors turn events into faults, and a resolver drops each fault that another explains.
`diagnoser` drives all this. Filters only choose what is shown, and never change a judgement.
"""

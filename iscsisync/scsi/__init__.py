"""Follow SCSI commands through their PDUs, and decode CDBs, statuses and sense data.

The input is the pipeline's chunks of PDUs. `tracker` yields the commands that have ended, each with
its outcome and its PDUs. Sessions, LUNs and volumes are identified here too. This package says what
happened to a command, and leaves it to `diagnosis` to say who is at fault.
"""

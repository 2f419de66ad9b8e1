"""Search for PDU boundaries after the length chain is lost, or in a mid-stream capture.

`chains` links plausible headers by their lengths, and `series` picks the chains whose sequence
numbers fit together. `search` tries that for each possible use of digests and markers.
"""

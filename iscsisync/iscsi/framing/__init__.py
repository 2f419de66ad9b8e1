"""Split a stream's bytes into PDUs.

The input is bytes in order, with gaps. The output is one record per PDU in a `PduLog`. `framer`
follows the length chain: each header's length leads to the next header. When the chain breaks,
`synchroniser` searches for a boundary with `resync`. Nothing here knows of files or packets.
"""

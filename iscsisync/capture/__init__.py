"""Read and write capture files.

`formats` turns files and pipes into batches of frames, and `decode` turns frames into TCP segments.
`reader` reads several files as one capture, and `writer` writes pcap and pcapng. This package knows
nothing about TCP connections or iSCSI.
"""

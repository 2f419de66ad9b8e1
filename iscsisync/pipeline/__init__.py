"""Drive a capture through decoding, TCP reassembly and framing.

`dissector` reads a capture and yields chunks. A chunk holds the PDUs, arrivals and traces that have
become final since the previous chunk, so memory stays flat on long captures. This package also
aligns captures from several points. It does not interpret SCSI, and judges nothing.
"""

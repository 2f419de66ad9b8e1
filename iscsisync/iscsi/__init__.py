"""The iSCSI wire format (RFC 7143): header fields, login keys, digests and markers.

The modules at this level parse single PDUs. `framing` splits a TCP stream's bytes into PDUs. This
package does no I/O, and does not follow SCSI commands.
"""

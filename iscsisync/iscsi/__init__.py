"""The wire format alone: header fields, login, digests, markers."""

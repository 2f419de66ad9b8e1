"""Bytes and gaps -> PDUs: login, digests, markers, urgent pointers, resync, commands."""

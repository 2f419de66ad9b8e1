"""Find PDU boundaries again where the length chain is lost."""

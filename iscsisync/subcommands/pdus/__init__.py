"""`pdus`: a row a PDU."""

"""`commands`: a row a SCSI command."""

"""PDUs -> SCSI commands; CDBs and sense data."""

"""What the subcommands share for showing results: tables, JSON, CSV, rows and pictures."""

"""What the subcommands share on the command line: option types and terminal output."""

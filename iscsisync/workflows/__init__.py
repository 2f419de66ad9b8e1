"""A package a subcommand: its options (`cli`), its work, its result and how that is shown."""

"""What the subcommands have in common: options, paths, the layout of a report, and time limits."""

"""The subcommands. Each imports what it needs, so that `jspca --help` stays quick."""

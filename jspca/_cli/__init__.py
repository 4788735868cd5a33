"""The command line. Each subcommand imports what it needs, so that `jspca --help` stays quick."""

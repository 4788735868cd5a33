"""Table reading, plots and the command line."""

"""A table, however it is stored: whole, in blocks, or sparse."""

"""A table as an operator. The solver needs only Xv, c′X and the rows' lengths."""

"""What `fit` and `verify` share: reading the user's table."""

import argparse
import dataclasses
import sys

from jspca._arrays.memory import budget
from jspca._tables.read import read_table
from jspca._tables.table import ReadOptions, Table


def note(message: object) -> None:
    """Tell the user something, apart from the result."""
    print(f"jspca: {message}", file=sys.stderr)


def read(arguments: argparse.Namespace, matrix_columns: int) -> Table:
    """Read the file, report what was left out, and check that the job fits in memory.

    The job forms p × p matrices for tables of up to `matrix_columns` columns.
    """
    names = [field.name for field in dataclasses.fields(ReadOptions)][1:]
    options = ReadOptions(budget(arguments.max_memory), *(getattr(arguments, n) for n in names))
    table = read_table(arguments.file, options)
    for message in table.notes:
        note(message)
    n, p = table.values.shape
    cells = 16 * n * p + (24 * p * p if p <= matrix_columns else 0)
    options.budget.require(8 * cells, f"a table of {n} rows and {p} columns")
    return table

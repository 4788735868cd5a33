"""Open a file or standard input, and recognise its format by its content."""

import io
import math
import sys
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jspca._tables import columns, layout
from jspca._tables.numbers import is_number
from jspca._tables.table import ReadOptions, Table, listing
from jspca._tables.text import Rows, read_text

_TEXT_FACTOR = 12  # the least memory that parsing takes, per byte of text
_CELL_BYTES = 40
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "this file is compressed; unpack it first",
}


def _npy(file: IO[bytes], options: ReadOptions, notes: list[str]) -> np.ndarray | pd.DataFrame:
    """Map a file of plain numbers into memory, and read any other."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    )(file)
    if len(shape) not in (1, 2):
        raise ValueError(f"the array must have shape (n, p), not {shape}")
    plain, cells = dtype.kind in "iuf", math.prod(shape)
    if plain and cells and not isinstance(file, io.BytesIO):
        array = np.asarray(np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C"))
    else:
        options.budget.require(_CELL_BYTES * cells, "reading this file")
        file.seek(0)
        array = np.load(file, allow_pickle=False)
    if plain:
        options.budget.require(_CELL_BYTES * len(array), "reading this file")
        return array if array.ndim == 2 else array[:, None]
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    return frame if array.dtype.names else frame.rename(columns=lambda j: f"V{j + 1}")


def _parquet(file: IO[bytes], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    from pyarrow import parquet

    source = parquet.ParquetFile(file)
    cells = source.metadata.num_rows * source.metadata.num_columns
    options.budget.require(_CELL_BYTES * cells, "reading this file")
    frame = source.read(use_threads=False).to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):
        frame.insert(0, "rownames", frame.index.map(str).to_numpy(), allow_duplicates=True)
    return frame


def _cell_text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else str(value).strip()


def _xlsx(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Rows:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    options.budget.require(_TEXT_FACTOR * unpacked, "reading this file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is not None and options.sheet not in sheets:
            raise ValueError(f"there is no sheet {options.sheet!r}, only {listing(list(sheets))}")
        visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
        for name in visible if options.sheet is None else [options.sheet]:
            sheets[name].reset_dimensions()  # some writers declare a wrong size
            rows = [[_cell_text(v, options.decimal) for v in row] for row in sheets[name].values]
            if any(is_number(cell) for cells in rows for cell in cells):
                break
    if len(sheets) > 1 and options.sheet is None:
        notes.append(f"read the sheet {name!r}, of {listing(list(sheets))} (see --sheet)")
    width = max(map(len, rows), default=0)
    return {k + 1: cells + [""] * (width - len(cells)) for k, cells in enumerate(rows)}


def _read(file: IO[bytes], options: ReadOptions) -> Table:
    notes: list[str] = []
    magic, size = file.read(8), file.seek(0, io.SEEK_END)
    file.seek(0)
    for prefix, advice in _UNREADABLE.items():
        if magic.startswith(prefix):
            raise ValueError(advice)
    content: Any
    delimiter = None
    for prefix, reader in ((b"\x93NUMPY", _npy), (b"PAR1\x15", _parquet), (b"PK\x03\x04", _xlsx)):
        if magic.startswith(prefix):
            try:
                content = reader(file, options, notes)
                break
            except Exception as error:  # each library has its own errors for a damaged file
                raise ValueError(f"cannot read it as {reader.__name__[1:]}: {error}") from None
    else:
        options.budget.require(_TEXT_FACTOR * size, "reading this file")
        content, delimiter = read_text(file.read(), options, notes)
    if isinstance(content, np.ndarray):
        return columns.from_array(content, options, notes)
    if isinstance(content, pd.DataFrame):
        return columns.from_frame(content, options, notes)
    sheet = layout.find_table(content, options, delimiter, notes)
    # Semicolons suggest a locale in which 1.234 means a thousand or so.
    return columns.from_sheet(sheet, options, None if delimiter == ";" else ".", notes)


def read_table(source: str, options: ReadOptions) -> Table:
    """Read a file, or standard input if `source` is "-"."""

    def from_stream(stream: IO[bytes]) -> Table:
        buffer = io.BytesIO()
        while block := stream.read(2**20):
            buffer.write(block)
            options.budget.require(5 * buffer.tell(), "reading this input")
        buffer.seek(0)
        return _read(buffer, options)

    try:
        if source == "-":
            return from_stream(sys.stdin.buffer)
        with Path(source).open("rb") as file:
            return _read(file, options) if Path(source).is_file() else from_stream(file)
    except ValueError as error:
        raise ValueError(f"{'standard input' if source == '-' else source}: {error}") from None

"""Readers of npy, parquet, Stata and MATLAB files."""

import contextlib
import io
import math
import subprocess
import sys
from typing import IO, Any

import numpy as np
import pandas as pd

from jspca._tables.columns import Draft, from_array, from_frame
from jspca._tables.table import ReadOptions, listing

_CELL_BYTES = 40
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
_LOAD_MATRIX = """
import io, sys, numpy, scipy.io
source, name, out = io.BytesIO(sys.stdin.buffer.read()), sys.argv[1], io.BytesIO()
x = scipy.io.loadmat(source, variable_names=[name])[name]
numpy.save(out, 1 * (x.toarray() if hasattr(x, 'toarray') else x), allow_pickle=False)
sys.stdout.buffer.write(out.getvalue())
"""


def npy(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Draft:
    """Map a file of plain numbers into memory, and read any other."""
    formats = np.lib.format
    first, later = formats.read_array_header_1_0, formats.read_array_header_2_0
    shape, fortran, dtype = (first if formats.read_magic(file) == (1, 0) else later)(file)
    if len(shape) not in (1, 2):
        raise ValueError(f"the array must have shape (n, p), not {shape}")
    plain, cells = dtype.kind in "iuf", math.prod(shape)
    options.require(_CELL_BYTES * shape[0] + 200 * math.prod(shape[1:]))
    if plain and cells and not isinstance(file, io.BytesIO):
        array = np.asarray(np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C"))
    else:
        options.require(max(_CELL_BYTES, 2 * dtype.itemsize) * cells)
        file.seek(0)
        array = np.load(file, allow_pickle=False)
    if plain:
        return from_array(array if array.ndim == 2 else array[:, None], options, notes)
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    named = frame if array.dtype.names else frame.rename(columns=lambda j: f"V{j + 1}")
    return from_frame(named, options, notes)


def parquet(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Draft:
    """Read a parquet file, with pandas' index as row names."""
    from pyarrow.parquet import ParquetFile

    source = ParquetFile(file)
    options.require(_CELL_BYTES * source.metadata.num_rows * source.metadata.num_columns)
    frame = source.read(use_threads=False).to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):
        frame.insert(0, "rownames", frame.index.map(str).to_numpy(), allow_duplicates=True)
    return from_frame(frame, options, notes)


def stata(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Draft:
    """Read a Stata file. A labelled value stays a number."""
    content = file.read()
    options.require(_CELL_BYTES * len(content))
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    return from_frame(frame, options, notes)


def matlab(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Draft:
    """Read the largest matrix in a MATLAB file, or the one that --sheet names."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    version_5 = file.read(6) == b"MATLAB"
    found, sizes, count = dict[str, Any](), dict[str, int](), 0
    for title, part in varmats_from_mat(file) if version_5 else [("", file)]:
        listed = [("", (), "object")]
        with contextlib.suppress(TypeError):  # SciPy cannot list a string or a table
            listed = whosmat(part)
        for name, shape, kind in listed if title or not version_5 else ():
            count += kind != "char"
            if len(shape) == 2 and kind.startswith(_MATLAB_NUMBERS):
                found[name], sizes[name] = (part, min(shape)), math.prod(shape)
    name = options.sheet or max(sizes, key=sizes.__getitem__, default="")
    # A vector beside a table, a structure or a cell array is probably only its labels.
    if not sizes or (not options.sheet and found[name][1] < 2 and count > len(sizes)):
        vectors = f", or choose {listing(list(sizes))} with --sheet" * bool(sizes)
        raise ValueError(f"it holds no plain matrix; save it as CSV, with writetable{vectors}")
    if name not in sizes:
        raise ValueError(f"there is no matrix {name!r}, only {listing(list(sizes))}")
    options.require(_CELL_BYTES * sizes[name])
    notes.append(f"read the matrix {name!r}, of {listing(list(sizes))} (see --sheet)")
    (file := found[name][0]).seek(0)
    # A damaged file can crash SciPy's reader, so it gets a process of its own.
    command = [sys.executable, "-P", "-c", _LOAD_MATRIX, name]
    loaded = subprocess.run(command, input=file.read(), capture_output=True)
    if loaded.returncode:
        raise OSError("the file is damaged")
    return npy(io.BytesIO(loaded.stdout), options, notes)

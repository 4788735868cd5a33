"""Read delimited text: find the table in its first lines, and let pyarrow parse the rest."""

import collections
import contextlib
import functools
import re
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from jspca._arrays.machine import cpu_count
from jspca._tables import cells, text
from jspca._tables.body import Body, Part
from jspca._tables.columns import Draft
from jspca._tables.numbers import MISSING
from jspca._tables.table import ReadOptions
from jspca._tables.text import WHITESPACE

BLOCK = 2**21  # bytes at a time, or more for a wide table

_NULLS = [form(word) for word in MISSING for form in (str.lower, str.upper, str.title)]
_NULLS += ["NaN", ":", "..", "...", "--", "---", "*", "**", "***"]
_ATTRIBUTE = re.compile(r"""(?im)^[ \t]*@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))[ \t]*(\{?)""")


class _Dialect(NamedTuple):
    width: int
    delimiter: str
    quote: str
    attempts: list[csv.ConvertOptions]


def _last_line(block: bytes) -> bytes:
    return block[block.rfind(b"\n", 0, -1) + 1 :]


def _parse(block: bytes, rows: np.ndarray, dialect: _Dialect) -> Part | None:
    """Parse lines that are all plain rows of the table. Return None if any is not."""
    width, delimiter, quote, attempts = dialect
    mark = quote.encode()
    quoted = mark in block
    if delimiter == WHITESPACE:
        if quoted and (b"  " in block or b"\t" in block):
            return None
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
        block = block.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
    elif quoted and f"{delimiter} {quote}".encode() in block:
        return None
    if _last_line(block).count(mark) % 2 or (b"#" in block and re.search(rb'(?m)^[ "]*#', block)):
        return None  # a cell that runs on, or a comment
    names = [str(j) for j in range(width)]
    reading = csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names)
    table = None
    for converting in attempts:
        with contextlib.suppress(ValueError):
            parsing = csv.ParseOptions(delimiter=delimiter, quote_char=quoted and quote)
            table = csv.read_csv(pa.BufferReader(block), reading, parsing, converting)
            break
    if table is None or len(table) != len(rows):
        return None
    values, texts, places = {}, [], [np.arange(0)]
    for j, column in enumerate(table.columns):
        if pa.types.is_large_string(column.type):
            texts += column.chunks
            places.append(np.arange(len(table)) * width + j)
        else:
            values[j] = column.to_numpy()
    joined = compute.utf8_trim_whitespace(pa.concat_arrays([pa.array([], "large_string"), *texts]))
    if (compute.max(compute.utf8_length(joined)).as_py() or 0) > text.LONGEST_CELL:
        return None
    gaps_everywhere = all(table.column(j).null_count for j in values)
    if not values or (gaps_everywhere and np.isnan(list(values.values())).all(axis=0).any()):
        return None  # a blank row, a title or a footer
    return Part(rows, values, joined, np.concatenate(places))


def _arff(head: str, notes: list[str]) -> tuple[str, list[str] | None, list[str]]:
    """Blank out an ARFF file's declarations. Also return its names, and the nominal ones."""
    if not (data := re.search(r"(?im)^[ \t]*@data\b.*", head)):
        return head, None, []
    if not (found := _ATTRIBUTE.findall(head, 0, data.start())):
        return head, None, []
    above, names = head.count("\n", 0, data.end()), ["".join(groups[:3]) for groups in found]
    notes.append(f"rows 1-{above + 1} are an ARFF header, which gave the names")
    nominal = [name for name, groups in zip(names, found, strict=True) if groups[3]]
    return "\n" * above + head[data.end() :], names, nominal


def read_text(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Draft:
    """Read a file in blocks. Only a block with something unusual in it is split row by row."""
    with contextlib.closing(text.Lines(file, options.encoding, notes)) as lines:
        return _read(lines, options, notes)


def _read(lines: text.Lines, options: ReadOptions, notes: list[str]) -> Draft:
    head, delimiter = lines.head(), options.delimiter
    options.require(20 * len(head))
    if declared := re.match(r'"?sep=([^"\n])"?\n', head):  # Excel's way to name the delimiter
        head, delimiter = head[declared.end() - 1 :], delimiter or declared[1]
    head, names, nominal = _arff(head, notes)

    def uncommented(block: bytes) -> bytes:
        return re.sub(rb"(?m)^%.*", b"", block) if names else block

    head = uncommented(head.encode()).decode()
    delimiter = delimiter or text.detect_delimiter(head, options.decimal)
    quote = "'" if names and head.count("'") > head.count('"') else '"'
    options.require(200 * head.count(delimiter))
    more = iter(lines.block, "")
    body = Body(text.split(head, delimiter, quote, 1, more), options, delimiter, notes, names)
    # Semicolons suggest a locale in which 1.234 means a thousand or so.
    usual, width = None if delimiter == ";" else ".", len(body.names)

    @functools.cache
    def dialect() -> _Dialect:
        numeric, mark = cells.survey(body.sheet(), options, usual, nominal)
        number = pa.float64() if mark else pa.int64()
        types = {str(j): number if j in numeric else "large_string" for j in range(width)}
        # Looking for gaps slows pyarrow by a third, so it first tries without.
        attempts = [
            csv.ConvertOptions(column_types=types, null_values=gaps, decimal_point=mark or ".")
            for gaps in ([], [*_NULLS, *options.missing])
        ]
        return _Dialect(width, delimiter, quote, attempts)

    def add(block: bytes, rows: np.ndarray, parsed: Future[Part | None]) -> None:
        part = parsed.result()
        if part is None or not body.is_running or not options.keeps(rows).all():
            body.take(text.split(block.decode(), delimiter, quote, int(rows[0]), more))
        else:
            final = _last_line(block).decode()
            body.extend(part, next(text.split(final, delimiter, quote, int(rows[-1]), ())))

    size, threads = min(max(BLOCK, BLOCK // 1024 * width), text.LONGEST_LINE), min(cpu_count(), 4)
    ahead: collections.deque[tuple[bytes, np.ndarray, Future[Part | None]]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        while not body.ended:
            first, block = lines.count + 1, uncommented(lines.encoded(size))
            if block:
                rows = np.arange(first, lines.count + 1)
                ahead.append((block, rows, pool.submit(_parse, block, rows, dialect())))
            # A quoted cell may run on into the next lines, which must then be unread.
            allowed = threads if block and quote.encode() not in block else 0
            while len(ahead) > allowed and not body.ended:
                add(*ahead.popleft())
            if not block:
                break
    return cells.interpret(body.finish(), options, usual, notes, nominal)

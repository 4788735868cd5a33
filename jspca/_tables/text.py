"""Split a text file into cells: its encoding, then its delimiter."""

import codecs
import collections
import csv
import io
import re
from collections.abc import Iterator

from jspca._tables.numbers import is_number
from jspca._tables.table import ReadOptions

Rows = dict[int, list[str]]  # cells, by their line in the file

WHITESPACE = " "
_SAMPLE = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _detect_encoding(content: bytes, notes: list[str]) -> tuple[str, str]:
    """Return the encoding and the error handler to decode with."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding, "strict"
    head = content[:4096]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding, "strict"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        lenient = content.decode("utf-8", "replace")
        damaged = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * damaged:
            notes.append(f"the file is UTF-8 but for {damaged} damaged bytes, shown as \ufffd")
            return "utf-8", "replace"
        notes.append("the file is not UTF-8, so it was read as Windows-1252 (see --encoding)")
        return "cp1252", "strict"
    return "utf-8", "strict"


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's text, with one kind of line ending."""
    encoding, errors = (encoding, "strict") if encoding else _detect_encoding(content, notes)
    try:
        text = content.decode(encoding, errors)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        raise ValueError(f"the file is not {encoding} text; name its --encoding") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("this is not a table: use CSV, TSV, plain text, xlsx, parquet or npy")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == WHITESPACE:
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # An unclosed quote would otherwise swallow the following rows into one text cell.
        swallowed = (
            [part for cell in cells for part in cell.split("\n")[1:]]
            if reader.line_num > line
            else []
        )
        if any(
            sum(map(is_number, part.split(delimiter))) >= max(len(cells) - 1, 1)
            for part in swallowed
        ):
            raise csv.Error(f"row {line} has a quotation mark that is not closed")
        yield line, [cell.strip() for cell in cells]
        line = reader.line_num + 1


def _fit(sample: str, delimiter: str) -> tuple[int, float]:
    """Return the usual number of cells under a delimiter, and the share that are numbers."""
    try:
        rows = [cells for _, cells in _split(sample, delimiter) if any(cells)]
    except csv.Error:
        return _fit(sample.replace('"', ""), delimiter)
    widths = collections.Counter(len(cells) for cells in rows if any(map(is_number, cells)))
    if not widths:
        return 0, 0.0
    width = widths.most_common(1)[0][0]
    numbers = sum(is_number(cell) for cells in rows if len(cells) == width for cell in cells)
    return width, numbers / (width * len(rows))


def _detect_delimiter(text: str, decimal: str | None) -> str:
    lines = [line for line in text[: 2**22].split("\n", 5 * _SAMPLE)[: 5 * _SAMPLE] if line.strip()]
    sample = "\n".join([line for line in lines if not line.startswith("#")][:_SAMPLE])
    fits = {delimiter: _fit(sample, delimiter) for delimiter in ("\t", ";", "|", ",", WHITESPACE)}
    if decimal == "," and fits[WHITESPACE][1] >= fits[","][1] / 2:
        del fits[","]
    # Tabs, semicolons and bars never occur inside a number, so an even split settles it.
    best = max(share for _, share in fits.values())
    for delimiter in "\t;|":
        if fits[delimiter][0] > 1 and fits[delimiter][1] > best / 4:
            return delimiter
    if fits[WHITESPACE][0] > 1 and fits[WHITESPACE][1] > fits.get(",", (0, 0))[1]:
        return WHITESPACE
    return "," if "," in fits else "\t"


def read_text(content: bytes, options: ReadOptions, notes: list[str]) -> tuple[Rows, str]:
    """Return a text file's cells and its delimiter."""
    text, delimiter = decode(content, options.encoding, notes), options.delimiter
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to name the delimiter
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = delimiter or _detect_delimiter(text, options.decimal)
    cells = text.count("\n") + text.count(delimiter) / (3 if delimiter == WHITESPACE else 1)
    options.budget.require(6 * len(text) + 250 * cells, "reading this file")
    try:
        return dict(_split(text, delimiter)), delimiter
    except csv.Error as error:
        raise ValueError(str(error)) from None

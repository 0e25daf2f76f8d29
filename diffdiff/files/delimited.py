"""Split text into rows of fields, at the separator that it uses."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from diffdiff.errors import DataError
from diffdiff.files.form import Form
from diffdiff.files.layout import HEAD, Row, is_value

_SEPARATORS = "\t;|,"  # a tie goes to the first, as commas have other uses
_END = "\0"  # a last line of our own, which an open quote swallows
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[\t;,]*(\r\n|\r|\n)', re.I)  # Excel's own first line


def split(text: str, form: Form) -> tuple[Iterator[Row], str]:
    """The numbered rows, and their separator."""
    separator = "\t" if form.separator == "tab" else form.separator
    if declared := _DECLARED.match(text):
        separator, text = separator or declared[1], "\n" + text[declared.end() :]
    separator = separator or max(_SEPARATORS, key=lambda each: _clean_fields(text[: 2**20], each))
    return _rows(text, separator), separator


def _clean_fields(text: str, separator: str) -> int:
    """How many of the first rows' fields are values, or hold no separator. The wrong one leaves few."""
    n_clean, others = 0, re.compile(f"[{_SEPARATORS.replace(separator, '')}]")
    try:
        for row in islice(_reader(text, separator), HEAD):
            n_clean += sum(is_value(cell) or not others.search(cell) for cell in row) * (len(row) > 1)
    except csv.Error:
        pass  # the rows so far are enough, and the fault is reported when they are read
    return n_clean


def _reader(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader, line = _reader(f"{text}\n{_END}", separator), 0
    try:
        for row in reader:
            first, line = line + 1, reader.line_num  # type: ignore[attr-defined]
            if line > first:
                _refuse_open_quote(row, separator, first)
            if row != [_END]:
                yield first, row
    except csv.Error as error:
        raise DataError(
            f"Row {line + 1:,} of the file cannot be read: {error}. Look there for a quote that is not "
            "closed."
        ) from None


def _refuse_open_quote(row: list[str], separator: str, number: int) -> None:
    """A field may hold line breaks, but not what looks like further rows."""
    for cell in row:
        for line in cell.splitlines()[1:]:
            fields = line.split(separator)
            if line == _END or (len(fields) >= max(len(row), 2) and any(map(is_value, fields))):
                raise DataError(
                    f"Row {number:,} of the file opens a quote that runs on into the next rows: "
                    f"{cell.removesuffix(_END)[:40]!r}. Close or remove it."
                )

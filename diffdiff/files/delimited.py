"""Split text into rows of fields, at the separator that it uses."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from diffdiff.errors import DataError, Notes
from diffdiff.files import r_tables
from diffdiff.files.form import Form
from diffdiff.files.layout import HEAD, Row, is_filled, is_value

_SEPARATORS = "\t;|,"  # a tie goes to the first, as commas have other uses
_END = "\0"  # a last line of our own, which an open quote swallows
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[\t;,]*(\r\n|\r|\n)', re.I)  # Excel's own first line
_SAMPLE = 2**20  # characters, from which the form is judged


def split(text: str, form: Form, notes: Notes) -> tuple[Iterator[Row], str]:
    """The numbered rows, and their separator."""
    separator = "\t" if form.separator == "tab" else form.separator
    if declared := _DECLARED.match(text):
        separator, text = separator or declared[1], "\n" + text[declared.end() :]
    lines = text[:_SAMPLE].splitlines()[:HEAD]
    by_spaces = separator is None and r_tables.is_spaced(lines, _SEPARATORS)
    if separator is None:
        separator = " " if by_spaces else max(_SEPARATORS, key=partial(_clean_fields, text[:_SAMPLE]))
    has_names = form.header_row in (None, 1) and _has_row_names(text, lines, separator, notes)
    rows = _rows(r_tables.with_doubled_quotes(text) if by_spaces or has_names else text, separator)
    if has_names:
        rows = r_tables.with_a_full_header(rows)
    return r_tables.of_one_length(rows) if by_spaces else rows, separator


def _has_row_names(text: str, lines: list[str], separator: str, notes: Notes) -> bool:
    """The first `lines` rule out most files, which are then not gone through twice."""

    def rows_of(part: str) -> Iterator[list[str]]:
        return filter(is_filled, _reader(r_tables.with_doubled_quotes(part), separator))

    top = [line for line in lines if is_filled(line.split(separator))][:2]
    try:
        lengths = list(map(len, rows_of("\n".join(top))))
        is_longer = len(lengths) == 2 and lengths[1] == lengths[0] + 1
        return is_longer and r_tables.are_named(rows_of(text), top[1].lstrip().startswith('"'), notes)
    except csv.Error:
        return False  # it is reported when the rows are read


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

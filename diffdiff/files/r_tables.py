"""Text as R's write.table leaves it: spaces between the fields, and row names that the header leaves out."""

import re
from collections.abc import Iterator
from itertools import chain

from diffdiff.errors import DataError, Notes, count, examples
from diffdiff.files.layout import Row, is_filled, is_value

_QUOTED = re.compile(r'"[^"]*"')


def with_doubled_quotes(text: str) -> str:
    """R puts a backslash before a quote inside a field, where the csv module expects another quote."""
    return text.replace('\\"', '""')


def is_spaced(lines: list[str], separators: str) -> bool:
    """Names and numbers hold spaces too, so spaces separate only a bare table without other `separators`."""
    lines = [_QUOTED.sub("text", with_doubled_quotes(line)) for line in lines]
    rows = [line.split() for line in lines if line.strip()]
    if len(rows) < 2 or any("\t" in line for line in lines):
        return False
    header, first = rows[:2]
    is_table = len(first) > 2 and len(first) - len(header) in (0, 1) and any(map(is_value, first))
    words = "".join(cell for cell in chain(*rows) if not is_value(cell))
    return is_table and not set(separators) & set(words)


def of_one_length(rows: Iterator[Row]) -> Iterator[Row]:
    """Between spaces an empty field leaves no trace, and would move the later ones to other columns."""
    width = 0
    for number, cells in rows:
        if not is_filled(cells):
            continue
        width = width or len(cells) - (cells[-1] == "")  # a line may end in a space
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Row {number:,} of the file has {count(len(cells), 'field')} between spaces, but the header "
                f"has {width}: {examples(cells, 8)}. Give every column a name, write a missing value as NA, "
                "and quote any value that holds a space."
            )
        yield number, cells


def are_named(rows: Iterator[list[str]], in_quotes: bool, notes: Notes) -> bool:
    """Does each row after the header have one field more, the first being its own name?

    Names that are not `in_quotes` must count from 1, or else they might be a column of ids.
    """
    header, names, last_is_filled = next(rows), set(), False
    n_names = max(j for j, name in enumerate(header, 1) if name.strip())
    for number, cells in enumerate(rows, 1):
        is_name = cells[0] not in names if in_quotes else cells[0] == str(number)
        is_header = number == 1 and not any(map(is_value, cells[1:]))  # below a title
        if n_names < 2 or len(cells) != len(header) + 1 or not is_name or is_header:
            return False
        names.add(cells[0])
        last_is_filled |= bool(cells[n_names].strip())
    notes.warn(
        "The header has one field fewer than every row, so the first fields were read as [row names], as R "
        "writes them. If it is another name that is lacking, add that to the header."
        if last_is_filled
        else "Every row has one field more than the header. The last is empty, and was skipped. If the first "
        "is the row's name, as R writes it, add a name for that to the header."
    )
    return last_is_filled


def with_a_full_header(rows: Iterator[Row]) -> Iterator[Row]:
    number, header = next(row for row in rows if is_filled(row[1]))
    return chain([(number, ["row names", *header])], rows)

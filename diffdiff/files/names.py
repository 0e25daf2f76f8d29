"""Match the names that the user asks for with a file's own, whatever their letter case and spaces."""

import re
import unicodedata
from collections.abc import Sequence

from diffdiff.data.frames import nearest_names
from diffdiff.errors import DataError, Notes, listing
from diffdiff.files.form import Form


def loosely(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def holds_all(names: Sequence[str], wanted: Sequence[str]) -> bool:
    return set(map(loosely, wanted)) <= set(map(loosely, names))


def select(names: Sequence[str], form: Form, notes: Notes) -> list[tuple[str, int]]:
    """The name and the position of each column to read. One that was asked for takes that spelling."""
    for name in *(form.ids or ()), *(form.codes or ()):
        position_of(name, names)
    if not (wanted := form.chosen(names).columns):
        return [(name, position) for position, name in enumerate(names)]
    chosen = [(name, position_of(name, names)) for name in wanted]
    if respelt := [
        f"[{names[position]}] as [{name}]" for name, position in chosen if names[position] != name
    ]:
        notes.add(f"Read the column {listing(respelt)}.")
    return chosen


def positions_of(wanted: Sequence[str] | None, names: Sequence[str]) -> set[int]:
    """Of those among the columns that are read."""
    return {position_of(name, names) for name in wanted or () if holds_all(names, [name])}


def position_of(name: str, names: Sequence[str]) -> int:
    found = [j for j, other in enumerate(names) if other == name]
    found = found or [j for j, other in enumerate(names) if loosely(other) == loosely(name)]
    if not found:
        raise DataError(
            f"The column [{name}] is not in the file. The nearest names are {nearest_names(name, [*names])}."
        )
    if len(found) > 1:
        twins = listing(f"[{names[j]}]" for j in found)
        raise DataError(f"Two columns of the file could be [{name}]: {twins}. Rename or remove one.")
    return found[0]

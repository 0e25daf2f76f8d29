"""The ways in which files write a missing value."""

import re
from collections.abc import Collection

# Among words, only these: "None" and "-" may well be categories.
_ANYWHERE = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "#ERROR", "<NA>", r"\N"}
_AMONG_VALUES = re.compile(
    r"|n[./]?a\.?|nan|nat|null|none|missing|<na>|\\n|[-–—?:…]|--|\.{1,3}|\.[a-z]"  # the last is Stata's
    r"|#(error|n/a|nv|null!|div/0!|value!|num!|ref!|name\?)",
    re.I,
)
_LONGEST = 7
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?")


def is_gap(cell: str) -> bool:
    """In a column of numbers or dates."""
    cell = cell.strip()
    return len(cell) <= _LONGEST and bool(_AMONG_VALUES.fullmatch(cell))


def is_fault(mark: str) -> bool:
    """Does this mark stand for a value that was lost or is unknown, rather than for none?"""
    return mark == "?" or mark.lower() == "missing" or (mark.startswith("#") and mark.upper() != "#N/A")


def gaps_as_given(labels: Collection[str], marks: set[str]) -> set[str]:
    """-99 is also -99.0 and -99,00."""

    def plainly(text: str) -> str:
        text = text.replace(",", ".")
        return text.rstrip("0").removesuffix(".") if "." in text else text

    numbers = {plainly(mark) for mark in marks if _NUMBER.fullmatch(mark)}
    return marks.intersection(labels) | {
        label for label in (labels if numbers else ()) if plainly(label) in numbers
    }


def gaps_among_values(labels: Collection[str]) -> set[str]:
    return {label for label in labels if len(label) <= _LONGEST and not label.isdigit() and is_gap(label)}


def gaps_among_words(labels: Collection[str]) -> set[str]:
    """Among codes of two capitals, NA is one of them: Namibia, or North America."""
    gaps = _ANYWHERE.intersection(labels)
    words = [label for label in labels if label not in gaps]
    are_codes = 2 * sum(len(word) == 2 and word.isalpha() and word.isupper() for word in words) > len(words)
    return gaps - {"NA"} if are_codes else gaps

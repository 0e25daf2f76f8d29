"""Read text as numbers, with a decimal point or a decimal comma, and with thousands set apart or not.

A column is judged by the few shapes that its cells have: each digit is a 9 there, but a leading zero.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

_ZERO = "\0"
_SPELLINGS = {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "}
_NINES = str.maketrans("012345678", "9" * 9)
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, other = re.escape(decimal), re.escape(_OTHER[decimal])
    plain = rf"([9{_ZERO}]9*({mark}9*)?|{mark}9+)(e[-+]?9+)?"
    grouped = (
        rf"(9{{1,3}}(({other}999)+|( 999)+)|99?({other}99)+{other}999)({mark}9*)?"  # the last is India's
    )
    return re.compile(rf"[-+]?({plain}|{grouped}|inf|infinity)", re.I | re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER}


@dataclass(frozen=True)
class Numerals:
    """Distinct texts, one to a line."""

    lines: str

    @classmethod
    def of(cls, labels: list[str]) -> Self:
        lines = "\n".join(labels)
        if lines.count("\n") >= len(labels):
            lines = "\n".join(label.replace("\n", "\\") for label in labels)
        for spelling, plain in _SPELLINGS.items():
            lines = lines.replace(spelling, plain)
        return cls(lines)

    @cached_property
    def _each_shape(self) -> list[str]:
        lines = "\n" + self.lines
        for start in "\n", "\n-", "\n+":
            lines = lines.replace(f"{start}0", start + _ZERO)
        return lines[1:].translate(_NINES).split("\n")

    @cached_property
    def _shapes(self) -> set[str]:
        return set(self._each_shape)

    @cached_property
    def decimals(self) -> list[str]:
        """The decimal marks under which all are numbers."""
        return [mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, self._shapes))]

    @property
    def is_ambiguous(self) -> bool:
        return len(self.decimals) == 2 and any(mark in self.lines for mark in _OTHER)

    @property
    def are_padded(self) -> bool:
        """Is there a whole number with a leading zero?"""
        return any(re.fullmatch(f"{_ZERO}9+", shape) for shape in self._shapes)

    def strays(self) -> list[int]:
        """The positions of those that are no numbers, under the mark that leaves the fewest."""
        odd = ({shape for shape in self._shapes if not each.fullmatch(shape)} for each in _PATTERNS.values())
        return min(
            ([j for j, shape in enumerate(self._each_shape) if shape in each] for each in odd), key=len
        )

    def values(self, decimal: str) -> Any:
        """Whole numbers stay exact, however long."""
        plain = self.lines.replace(_OTHER[decimal], "").replace(" ", "").replace(",", ".")
        texts = plain.split("\n")
        if re.search("[.eEiI]", plain) or max(map(len, self._shapes)) > 300:
            return np.fromiter(map(float, texts), float, len(texts))
        whole = list(map(int, texts))
        return np.array(whole, np.int64 if min(whole) >= -(2**63) and max(whole) < 2**63 else object)

"""Which rows can be used: those with a positive weight and no missing or infinite value."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from diffdiff.arrays import Bools, Floats
from diffdiff.data.columns import Column
from diffdiff.errors import DataError, Notes, count, examples


def check_weights(weights: Column, w: Floats) -> None:
    if (wrong := (w < 0) | (w == np.inf)).any():
        raise weights.error(
            f"is negative or infinite in {count(wrong.sum(), 'row')}: {examples(np.unique(w[wrong]))}. "
            "Correct these weights, or set them to 0 to leave the rows out."
        )
    if not (w > 0).any():
        raise weights.error("is zero or missing in every row. Give some rows a positive weight.")


def weighted_rows(weights: Column, notes: Notes) -> Bools:
    """Mark the rows whose weight is not zero."""
    keep = weights.values.to_numpy() != 0
    if not keep.any():
        raise weights.error("is zero in every row of the subpopulation. Give some of them a positive weight.")
    if n_zero := len(keep) - int(np.count_nonzero(keep)):
        notes.warn(f"Dropped {count(n_zero, 'row')} where the {weights} is zero.")
    return keep


def subpopulation_rows(column: Column, notes: Notes) -> Bools:
    if np.isinf(values := column.values.to_numpy()).any():
        raise column.error("is infinite in some rows. It must hold 0 and 1.")
    if not (keep := values == 1).any():
        raise column.error("is 0 in every row, so the subpopulation is empty. Mark its rows with 1.")
    notes.add(f"The {column} keeps {keep.sum():,} of {count(len(keep), 'row')} for the estimates.")
    return keep


def refuse_gaps(column: Column) -> None:
    """In a column of a survey's design, to which `missing` does not apply."""
    if (rows := gaps_of(column.values).get("missing")) is not None and rows.any():
        raise column.error(
            f"is missing in {count(rows.sum(), 'row')} (index {examples(column.values.index[rows])}), so the "
            "survey's design cannot be known. Fill it in, or remove the rows that are not part of the survey."
        )


def complete_rows(columns: Sequence[Column], missing: str, notes: Notes, advice: str = "") -> Bools:
    """Mark the rows with a finite value in every column, under the user's rule for `missing`."""
    causes: list[str] = []
    keep = reduce(np.logical_and, (known_rows(column, missing, causes) for column in columns))
    if not keep.any():
        raise DataError(f"No row is complete: {'; '.join(causes)}. Fill the values or leave the column out.")
    if causes:
        dropped = f"Dropped {count((~keep).sum(), 'row')} of {len(keep):,}"
        notes.warn(f"{dropped}: {'; '.join(causes)}. {advice}".rstrip())
    return keep


def partial_rows(columns: Sequence[Column], missing: str, notes: Notes) -> Bools:
    """The same where a value in one of two columns is enough."""
    causes: list[str] = []
    first, second = (known_rows(column, missing, causes) for column in columns)
    if not (first & second).any():
        raise DataError(f"No row is complete: {'; '.join(causes)}. Fill the values.")
    if causes:
        notes.warn(
            f"Of {count(len(first), 'row')}, {'; '.join(causes)}. Kept {(first ^ second).sum():,} for the "
            f"one value that they have, and dropped {(~(first | second)).sum():,} with neither."
        )
    return first | second


def known_rows(column: Column, missing: str, causes: list[str]) -> Bools:
    """Mark the rows with a finite value, and add to `causes` what the others hold."""
    known = np.ones(len(column.values), dtype=bool)
    for kind, rows in gaps_of(column.values).items():
        if not rows.any():
            continue
        problem = f"is {kind} in {count(rows.sum(), 'row')}"
        if missing == "raise":
            raise column.error(
                f"{problem} (index {examples(column.values.index[rows])}). "
                "Fill or remove them, or pass missing='drop'."
            )
        causes.append(f"the {column} {problem}")
        known &= ~rows
    return known


def gaps_of(values: pd.Series) -> dict[str, Bools]:
    kind = getattr(values.dtype, "kind", "O")
    if kind in "biu" and isinstance(values.dtype, np.dtype):
        return {}
    if kind == "f":
        floats = np.asarray(
            values if isinstance(values.dtype, np.dtype) else values.to_numpy(float, na_value=np.nan)
        )
        return (
            {} if np.isfinite(floats).all() else {"missing": np.isnan(floats), "infinite": np.isinf(floats)}
        )
    return {"missing": values.isna().to_numpy()}

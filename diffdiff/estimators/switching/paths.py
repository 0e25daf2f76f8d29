"""Treatment paths: a unit's baseline, followed by its treatment in each period from its first change on."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from diffdiff.arrays import Bools, Floats, is_as_typed
from diffdiff.errors import Notes, ParameterError, count
from diffdiff.estimators.switching.panel import SwitchPanel

Path: TypeAlias = tuple[float, ...]


def choose_paths(
    asked: int | Sequence[Sequence[float]], panel: SwitchPanel, switchers: Bools, n_effects: int, notes: Notes
) -> list[Path]:
    """Those that are given; or the most frequent ones, among the switchers with controls for so long."""
    if not isinstance(asked, int | np.integer):
        if wrong := [path for path in asked if len(path) != n_effects + 1]:
            raise ParameterError(
                f"`paths` holds {tuple(wrong[0])}, but with {count(n_effects, 'effect')} a path has "
                f"{n_effects + 1} values: the baseline, and the treatment at each effect."
            )
        return list(dict.fromkeys(_tidy(path) for path in asked))
    paths = _paths(panel, n_effects)
    paths = paths[switchers & (panel.reach >= n_effects) & ~np.isnan(paths[:, -1])]
    distinct, counts = np.unique(paths, axis=0, return_counts=True)
    if len(distinct) < asked:
        notes.add(f"`paths` is {asked}, but the switchers follow only {count(len(distinct), 'path')}.")
    return [_tidy(path) for path in distinct[np.argsort(-counts, kind="stable")[:asked]]]


def on_path(panel: SwitchPanel, path: Path) -> Bools:
    return np.asarray(is_as_typed(_paths(panel, len(path) - 1), np.array(path, dtype=float)).all(axis=1))


def _paths(panel: SwitchPanel, n_effects: int) -> Floats:
    """(units, 1 + effects), with NaN after the panel's end or a crossing."""
    return np.column_stack([panel.around_change(panel.d, offset) for offset in range(-1, n_effects)])


def _tidy(path: Sequence[float]) -> Path:
    """As a person would type it, also where the treatment was stored as float32."""
    values = (
        float(str(np.float32(value))) if float(np.float32(value)) == value else float(value) for value in path
    )
    return tuple(int(given) if given % 1 == 0 else value for given, value in zip(path, values, strict=True))

"""What the preparation dropped or assumed, why nothing can be estimated, and horizons that rest on few."""

import numpy as np

from diffdiff.arrays import Ints, one_for_each
from diffdiff.data.columns import Column
from diffdiff.data.covariates import report_redundant
from diffdiff.data.treatments import Cells
from diffdiff.data.units import Units
from diffdiff.errors import DataError, Notes, count, examples, listing
from diffdiff.estimators.switching.comparison import Horizon
from diffdiff.estimators.switching.effects import PanelEffects
from diffdiff.estimators.switching.study import Study

_LOSSES = {
    "unseen": "Dropped {units} with no outcome, or no treatment, in any period.",
    "early": "Dropped the outcomes of {units} before their first observed treatment.",
    "late": "Dropped the outcomes of {units} after their last observed treatment, which may have changed.",
    "undated": "The date of the first change is unknown for {units}, as the treatment just before it is "
    "missing. They are only controls, up to their last observed treatment before it.",
    "crossing": "Dropped the periods of {units} from when they had been both above and below their first "
    "treatment. Pass keep_crossing=True to keep them.",
    "filled": "Filled in missing treatments of {units}: the first treatment before their first change, and "
    "the treatment at that change after it.",
    "uncompared": "Dropped {units} in strata whose units all change at once, or never. A stratum holds the "
    "units that share their first treatment and any `trend_groups`.",
    "signless": "Dropped {units} whose treatment goes up as much as it goes down.",
}
_CONTINUOUS = "If the first treatment is continuous, pass `baseline_degree`."


def report_losses(study: Study, cells: Cells, units: Units, notes: Notes) -> None:
    cells.note_averaged(notes)
    if study.losses is None:
        return
    for name, lost in study.losses._asdict().items():
        if lost.any():
            hint = f" {_CONTINUOUS}" if name == "uncompared" and _is_continuous(cells, study) else ""
            notes.warn(_LOSSES[name].format(units=units.describe(np.flatnonzero(lost))) + hint)
    kept = ~(study.losses.unseen | study.losses.uncompared | study.losses.signless)
    kept[[] if study.effects is None else study.effects.panel.unit] = False
    if kept.any():
        notes.warn(
            f"Dropped {units.describe(np.flatnonzero(kept))} that change in the second period: `unit_trends` "
            "needs two periods before a change."
        )


def nothing_to_compare(study: Study, cells: Cells, treatment: Column) -> DataError:
    options, changes = study.options, (np.nan_to_num(np.diff(cells.d, axis=0)) != 0)
    if not changes.any():
        return treatment.error("never changes from one period to the next, so there is no switcher.")
    if _is_continuous(cells, study):
        advice = _CONTINUOUS
    elif len(np.unique(changes.argmax(axis=0))) == 1 and changes.any(axis=0).all():
        advice = "All units change at once: if their doses differ, use HeterogeneousAdoptionDiD."
    else:
        narrowing = {"direction": "both", "control_group": "not_yet_treated", "unit_trends": False}
        given = [
            f"{name}={getattr(options, name)!r}"
            for name, wide in narrowing.items()
            if getattr(options, name) != wide
        ]
        advice = f"Check {', '.join([*given, 'any `trend_groups`'])}, and the gaps in the outcome."
    return treatment.error(
        "has no switcher with a control: a unit that had the same treatment, and has not yet changed. "
        f"{advice}"
    )


def report_covariates(effects: PanelEffects, terms: list[str], action: str, notes: Notes) -> None:
    """The columns after the `terms` are the polynomial in the baseline."""
    if effects.adjustment is None:
        return
    panel = effects.panel
    used = np.unique(panel.base[effects.candidates(Horizon(1)).switchers])
    dropped, baseline = (
        ~effects.adjustment.kept[used],
        panel.baseline[one_for_each(panel.base, panel.base.max() + 1)][used],
    )
    causes = [
        term if rows.all() else f"{term} at the first treatments {examples(baseline[rows])}"
        for term, rows in zip(terms, dropped.T, strict=False)
        if rows.any()
    ]
    if causes:
        report_redundant(", ".join(causes), action, notes)
    if effects.one_baseline:
        notes.warn(
            "No theorem covers the standard errors under `baseline_degree`. Check them by resampling units."
        )
        before, unit = np.nonzero(panel.seen[:-1] & panel.seen[1:] & panel.unchanged[1:])
        dates = np.unique(before + panel.date[unit])
        powers = dropped[0, len(terms) :].reshape(-1, panel.date.max() + panel.n_periods - 1)
        if n_short := int(powers[:, dates].any(axis=0).sum()):
            report_redundant(
                f"powers of the first treatment in {count(n_short, 'period')} with too few unchanged units",
                action,
                notes,
            )


def report_switchers(study: Study, horizons: list[Horizon], n_switchers: Ints, notes: Notes) -> None:
    assert study.effects is not None
    e, effects = np.array([horizon.event_time for horizon in horizons]), study.effects
    chosen = study.in_direction(effects)
    alone = [(effects.candidates(h).alone & chosen).sum() for h in horizons if not h.placebo]
    if any(alone):
        counts = listing(f"{n:,} at event time {time}" for time, n in enumerate(alone) if n)
        notes.add(f"Left out the switchers that have no control: {counts}.")
    if (empty := n_switchers == 0).any():
        notes.warn(f"There is no switcher at the event times {examples(e[empty])}, which are NaN.")
    first = n_switchers[e == 0][0]
    if (thin := (e > 0) & ~empty & (n_switchers < first / 2)).any():
        notes.warn(
            f"The effects at the event times {examples(e[thin])} rest on under half of the first effect's "
            f"{first:,} switchers, so they may differ from it by who is in them. same_switchers='effects' "
            "keeps that the same."
        )


def _is_continuous(cells: Cells, study: Study) -> bool:
    """Do many units share their first period's treatment with no other?"""
    counts = np.unique(cells.d[0][~np.isnan(cells.d[0])], return_counts=True)[1]
    return study.options.baseline_degree is None and (counts == 1).sum() > max(0.2 * counts.sum(), 2)

"""What the results of any estimator say, in a form that can be compared."""

import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import counts, simulate

_CLEAN = {}


def on_clean_data(entry, **options):
    """The results on `simulate()`, which are fitted once."""
    if (key := (entry, repr(sorted(options.items())))) not in _CLEAN:
        _CLEAN[key] = entry.fit(simulate(), **options)
    return _CLEAN[key]


def fits(results):
    """Those of each subgroup, or else these."""
    return list(results.fits.values()) if hasattr(results, "fits") else [results]


def headline(results):
    """`att` and `se`, or what stands in their place."""
    if hasattr(results, "fits"):
        return np.concatenate([results.effects.estimate, results.effects.se])
    if hasattr(results, "coefficient"):
        return np.array([results.coefficient, results.sd_for_zero])
    if hasattr(results, "stute"):
        return np.array([results.linearity_test.statistic, results.pretrend_test.statistic])
    return np.array([results.att, results.se])


def sizes(results):
    """The counts of rows, units and clusters, or the summary's line about them."""
    if hasattr(results, "fits"):
        return [counts(each) for each in fits(results)]
    return counts(results) if hasattr(results, "n_obs") else dict(results._settings)["Sample"]


def assert_same(results, expected, scale=1.0):
    assert_allclose(headline(results) / scale, headline(expected), 1e-8, equal_nan=False)
    assert sizes(results) == sizes(expected)


def labels(results):
    """The units, periods, cohorts and event times that the results show, by those four names."""
    results = fits(results)[0]
    tables = {
        "group_time": ("cohorts", "periods"),
        "cell_effects": ("units", "periods"),
        "cell_weights": ("units", "periods"),
        "scores": ("units", "cohorts"),
        "unit_weights": ("units",),
        "stute": ("event times",),
    }
    shown = {}
    for name, kinds in tables.items():
        if hasattr(results, name):
            index = getattr(table := getattr(results, name), "estimate", table).index
            shown |= {kind: set(index.get_level_values(level)) for level, kind in enumerate(kinds)}
    if hasattr(results, "pretrend_test") and hasattr(results, "aggregate"):
        shown["event times"] = set(results.aggregate("event_study").estimate.index)
    return shown

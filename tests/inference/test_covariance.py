"""The factored covariance, at the sizes where it turns sparse and is never formed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd
from diffdiff.inference import covariance
from tests.helpers import fit, simulate


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_a_long_panel_equals_its_cells_computed_by_hand(cluster):
    df = dd.datasets.make_staggered(1200, 60, n_cohorts=40, random_state=0).assign(pair=lambda d: d.unit // 2)
    results = fit(df, outcome="outcome", unit="unit", time="time", first_treat="first_treat", cluster=cluster)
    y = df.pivot(index=["first_treat", "pair", "unit"], columns="time", values="outcome")
    for g, t in results.group_time.se.dropna().index[::211]:
        change = y[t] - y[g - 1]
        sides = [
            sign * (change[side] - change[side].mean()) / len(change[side])
            for side, sign in ((g, 1), (0, -1))
        ]
        scores = sides[0].add(sides[1], fill_value=0).groupby(cluster or "unit").sum()
        assert results.group_time.estimate[g, t] == pytest.approx(change[g].mean() - change[0].mean())
        assert results.group_time.se[g, t] == pytest.approx(np.linalg.norm(scores))
    assert "25 of" in results.summary()


def test_a_band_drawn_from_the_factors(df, monkeypatch):
    expected = fit(df).group_time.band
    monkeypatch.setattr(covariance, "LARGEST_EIGENPROBLEM", 0)
    band = fit(df).group_time.band
    assert_allclose(band.upper - band.lower, expected.upper - expected.lower, rtol=0.01)  # both are simulated


@pytest.mark.parametrize("options", [{}, {"covariates": ["x"]}, {"n_bootstrap": 99}, {"panel": False}])
def test_results_do_not_grow_with_the_data(options):
    small, large = (len(pickle.dumps(fit(simulate(n), **options))) for n in (2_000, 20_000))
    assert large < 1.2 * small

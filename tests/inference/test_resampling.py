"""What each scheme's draws are made of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd
from tests.estimators.small_panels import panel, with_draws
from tests.helpers import ROLES, has_note, refused


@pytest.fixture
def draws(monkeypatch):
    def made(df, **options):
        estimator = dd.SyntheticDiD(
            **ROLES, n_bootstrap=40, max_iter=1, sparsify=False, random_state=0, **options
        )
        results, each = with_draws(estimator, df, monkeypatch)
        return results, *map(np.array, zip(*each, strict=True))

    return made


def test_the_bootstrap_draws_whole_clusters_and_always_has_both_groups(draws):
    _, times, _, _ = draws(panel((6, 0, 6, 6), n_units=6), cluster="pair")
    assert (times[:, ::2] == times[:, 1::2]).all()
    assert (times.sum(axis=1) == 6).all()
    assert (times[:, [0, 2]].any(axis=1) & times[:, [1, 4]].any(axis=1)).all()
    assert len(np.unique(times[:, :4].sum(axis=1))) > 1


def test_placebos_take_over_starts_and_weights_cluster_by_cluster(draws):
    df = panel((6, 8, 0, 6))
    _, times, weight, cohort = draws(df, cluster="pair", vcov="placebo", weights="w")
    assert (times == (df.groupby("id").g.first() == 0).to_numpy()).all()
    own = df.groupby("id").w.first().to_numpy()
    for w, g in zip(weight[:, 4:], cohort[:, 4:], strict=True):
        assert sorted(np.sort(g.reshape(-1, 2)).tolist())[:3] == [[0, 1], [0, 2], [2, 2]]
        assert_allclose(sorted(w[g < 2]), sorted(own[[0, 1, 3]] / own.max()))
    assert (cohort[:, 4:] == 1).any(axis=0).sum() > 6


def test_rao_wu(draws):
    """Strata of 5 and 2 PSUs, and one alone. A PSU outside the subpopulation is drawn like any other."""
    df = panel().assign(
        stratum=lambda d: np.array([0, 1, 0, 0, 0, 0, 1, 2])[d.pair], inside=lambda d: d.pair != 5
    )
    design = {"strata": "stratum", "psu": "pair", "subpopulation": "inside"}
    with refused("only one PSU"):
        draws(df, survey=dd.SurveyDesign(**design))
    results, times, weight, _ = draws(df, survey=dd.SurveyDesign(**design, lonely_psu="adjust"))
    times, weight = times[:, ::2], weight[0, ::2]
    assert_allclose(weight, [1.25, 2, 1.25, 1.25, 1.25, 2, 1])
    assert (times[:, [1, 5]].sum(axis=1) == times[:, 6]).all() and (times[:, 6] == 1).all()
    assert set(times[:, [0, 2, 3, 4]].sum(axis=1)) >= {3, 4}
    assert (results.df, results.survey.n_replicates) == (4, 40)
    assert has_note(results, "only one PSU", "keeps its weights")

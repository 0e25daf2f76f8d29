import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd
from tests.helpers import PATHS, has_note, refused, simulate, warned


def weights(df, **options):
    return dd.TWFEWeights(**PATHS | options).fit(df).results_


def test_the_papers_example():
    df = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2, 2], "t": [1, 2, 3] * 2, "d": [0, 0, 1, 0, 1, 1], "y": [0, 0, 1, 0, 1, 4]}
    )
    results = weights(df)
    assert results.cell_weights.to_dict() == pytest.approx({(1, 3): 0.5, (2, 2): 1, (2, 3): -0.5})
    assert (results.coefficient, results.sum_negative) == pytest.approx((-0.5, -0.5))


def test_the_coefficient_is_the_weighted_sum_of_the_effects():
    df = simulate().sample(frac=0.9, random_state=0).eval("d = d * dose")
    df = df.assign(effect=np.sin(df.id * df.t)).eval("y = x + t**2 + 3 * xt + d * effect")
    results = weights(df, covariates=["xt"], weights="wt")
    other = dd.TwoWayFixedEffects(**PATHS, covariates=["xt"], weights="wt").fit(df).results_
    total = (results.cell_weights * df.set_index(["id", "t"]).effect).sum()
    assert_allclose([results.coefficient, total], other.att)


def test_order_labels_scale_and_repeated_rows(df):
    expected = weights(df := df[df.g > 0])
    other = (
        pd.concat([df, df])
        .sample(frac=1, random_state=0)
        .assign(id=lambda d: d.id.map("u{:03}".format), y=lambda d: 10 * d.y + d.t)
    )
    results = weights(other)
    assert_allclose(results.cell_weights, expected.cell_weights, atol=1e-12)
    assert_allclose(
        [results.sd_for_zero, results.sd_for_opposite_sign],
        10 * np.array([expected.sd_for_zero, expected.sd_for_opposite_sign]),
        equal_nan=False,
    )
    assert has_note(results, "Averaged")


def test_one_start_has_equal_weights(df):
    results = weights(df.eval("d = treated * post"))
    assert (results.n_negative, results.sd_for_zero, np.isnan(results.sd_for_opposite_sign)) == (
        0,
        np.inf,
        True,
    )
    assert "no weight is negative" in results.summary()


def test_odd_data(df):
    with refused("[d]", "does not vary"):
        weights(df.eval("d = post"))
    with warned("[x]"):
        assert weights(df, covariates=["x"]).coefficient == pytest.approx(weights(df).coefficient)
    with warned("both signs"):
        assert np.isnan(weights(df.eval("d = d * x")).sd_for_zero)


def test_options_that_cannot_apply(df):
    with refused("[d]", "reproduce the treatment"):
        weights(df, covariates=["d"])
    for role in ("unit", "time", "treatment"):
        with pytest.raises(ValueError, match=f"`{role}` must be"):
            weights(df, **{role: None})

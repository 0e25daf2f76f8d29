import pytest
from numpy.testing import assert_allclose

from diffdiff.datasets import make_staggered


def test_sizes_and_shares():
    df = make_staggered(200, 8, n_cohorts=5, never_treated=0.25, random_state=0)
    units = df.groupby("first_treat").unit.nunique()
    assert (len(df), units[0], units.drop(0).tolist()) == (1600, 50, [30] * 5)
    assert df.equals(make_staggered(200, 8, n_cohorts=5, never_treated=0.25, random_state=0))


def test_true_effect_is_what_treatment_adds():
    treated, untreated = (make_staggered(effect=e, growth=e / 4, random_state=0) for e in (2, 0))
    assert_allclose(treated.outcome - untreated.outcome, treated.true_effect, atol=1e-12)
    assert ((treated.true_effect > 0) == treated.treatment).all()


@pytest.mark.parametrize("wrong", [{"n_cohorts": 10}, {"n_periods": 1}, {"never_treated": 1}, {"noise": -1}])
def test_impossible_sizes(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        make_staggered(**wrong)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from diffdiff.linalg.logit import LogitSums, fit_logit, logit_sums


@pytest.mark.parametrize("start", [0, 4])  # from far off, a full Newton step overshoots
def test_equals_scikit_learn(start):
    rng = np.random.default_rng(0)
    x, w = np.vstack([np.ones(400), rng.normal(size=(2, 400))]), rng.uniform(size=(1, 400))
    d = x[1] + rng.logistic(size=400) > 0.5

    def evaluate(coefficients, active):
        sides = (logit_sums(coefficients, x[:, d == side], w[:, d == side], side) for side in (False, True))
        return LogitSums(*map(np.add, *sides))

    fitted, converged = fit_logit(
        evaluate, np.full((1, 3), float(start)), np.ones((1, 3), bool), np.ones(1, bool)
    )
    expected = LogisticRegression(C=1e15, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    assert converged.all()
    assert_allclose(fitted, expected.fit(x.T, d, w[0]).coef_, rtol=1e-8)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from diffdiff.linalg.simplex import Polytope


@pytest.mark.parametrize("whole_numbers", [False, True])
def test_against_highs_where_most_vertices_are_degenerate(whole_numbers):
    rng, n = np.random.default_rng(0), 9
    rows = np.hstack([np.eye(n), -np.eye(n), rng.integers(-1, 2, (n, 12))])
    matrix, right = np.vstack([rows, np.ones(rows.shape[1])]), np.eye(n + 1)[-1]
    objectives = rng.normal(size=(40, rows.shape[1])).round(0 if whole_numbers else 15)
    found = Polytope.of(matrix, right, np.arange(n + 1)).maximisers(objectives)
    assert_allclose(found @ matrix.T, np.tile(right, (40, 1)), atol=1e-12)
    assert found.min() >= 0
    expected = [-optimize.linprog(-each, A_eq=matrix, b_eq=right).fun for each in objectives]
    assert_allclose((found * objectives).sum(axis=1), expected, atol=1e-9)

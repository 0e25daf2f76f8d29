import numpy as np
from numpy.testing import assert_allclose

from diffdiff.linalg.least_squares import gram, invert


def test_many_regressions_with_a_redundant_column():
    rng = np.random.default_rng(0)
    x, y, w = rng.normal(size=(4, 50)), rng.normal(size=50), rng.uniform(size=(3, 50))
    x[2] = x[0] - 3 * x[1]
    inverse = invert(gram(x, w))
    assert inverse.kept.tolist() == [[True, True, False, True]] * 3
    for beta, root in zip(inverse.solve((w * y) @ x.T), np.sqrt(w), strict=True):
        expected = np.linalg.lstsq((x[[0, 1, 3]] * root).T, y * root, rcond=None)[0]
        assert_allclose(beta, np.insert(expected, 2, 0))

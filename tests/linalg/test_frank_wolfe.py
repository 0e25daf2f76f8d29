import numpy as np
import pytest

from diffdiff.linalg.frank_wolfe import _first_least


@pytest.mark.parametrize("n", [1, 2, 7, 33, 500])
def test_the_first_of_the_least_values_is_found(n):
    rng = np.random.default_rng(n)
    for pool in (rng.normal(size=9), [0.0, -0.0, 1.0], [-np.inf, -1e-310, 2.0], [np.inf, 1e-310, 3.0]):
        for values in rng.choice(pool, (20, n)):
            assert _first_least(values) == np.argmin(values)

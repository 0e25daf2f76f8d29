import numpy as np
from numpy.testing import assert_allclose

from diffdiff.linalg.kernel import LocalCovariance, bandwidths


def test_a_covariance_keeps_its_digits_where_one_unit_has_nearly_all_the_weight():
    x = np.append([-4.0, 0.0], np.linspace(-6, 2, 198))[None]
    y = np.random.default_rng(0).normal(size=(2, 200))
    found = LocalCovariance.of(x, y, np.ones(200), slice(0, 2)).around(slice(None))
    kernel = np.exp(-(((x.T - x[:, :2]) / bandwidths(x)) ** 2) / 2)
    shares, gap = kernel.prod(axis=1) / kernel.sum(axis=1) ** 2, y[:, 0] - y[:, 1]
    assert shares.min() < 1e-12
    assert_allclose(found, shares[:, None, None] * np.outer(gap, gap), rtol=1e-9)


def test_it_is_zero_where_the_kernel_reaches_no_unit():
    x, y = np.append(np.linspace(0, 1, 99), 50)[None], np.arange(100.0)[None]
    found = LocalCovariance.of(x, y, np.ones(100), slice(0, 99)).around(slice(None))
    assert np.flatnonzero(found == 0).tolist() == [99]

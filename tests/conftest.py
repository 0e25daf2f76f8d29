import matplotlib
import pytest
from hypothesis import settings

from tests.helpers import simulate

matplotlib.use("agg")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def df():
    return simulate()

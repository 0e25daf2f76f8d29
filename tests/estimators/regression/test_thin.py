"""Cells and controls whose own noise the standard errors cannot see."""

import pytest

import diffdiff as dd
from tests.helpers import ROLES, warned

BY_ROWS = [dd.ImputationDiD, dd.TwoStageDiD, dd.WooldridgeDiD]


@pytest.mark.parametrize("cls", [*BY_ROWS, dd.SunAbraham])
def test_cells_of_one_row_or_one_cluster(df, cls):
    cell = (df.g == 3) & (df.t == 5)
    assert cls(**ROLES, cluster="state").fit(df).results_.notes == ()
    with warned("that have one row: (3, 5)."):
        cls(**ROLES).fit(df[~cell | (df.id == df.id[cell].min())])
    with warned("lie in one cluster of [state]: (3, 5)."):
        cls(**ROLES, cluster="state").fit(df.assign(state=df.state.mask(cell, 0)))


@pytest.mark.parametrize("cls", BY_ROWS)
def test_few_controls(df, cls):
    with warned("periods 6 have as few as 1 control row"):
        cls(**ROLES).fit(df[(df.g > 0) | (df.id == df.id[df.g == 0].min())])
    with warned("control rows of each of the periods 6 lie in one cluster of [state]"):
        cls(**ROLES, cluster="state").fit(df.assign(state=df.state.where(df.g > 0, -1)))

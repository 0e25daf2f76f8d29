import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from numpy.testing import assert_allclose

import diffdiff as dd
from tests.helpers import ROLES, fit, saying

PICTURES = {
    "results": lambda r: r,
    "cells": lambda r: r.group_time,
    "group": lambda r: r.aggregate("group"),
    "calendar": lambda r: r.aggregate("calendar"),
    "simple": lambda r: r.aggregate("simple"),
    "only the reference": lambda r: r.aggregate("event_study", min_e=-1, max_e=-1),
    "open bins": lambda r: dd.Effects({-np.inf: 1.0, 0: 2.0, np.inf: 3.0}, np.eye(3)),
    "named": lambda r: dd.Effects({r"$\nonsense$": 1.0, "b": 2.0}, np.eye(2)),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("picture", PICTURES)
def test_takes_and_returns_axes_and_never_reads_names_as_mathematics(df, picture):
    name = r"pay in $\nonsense$"
    thing = PICTURES[picture](fit(df[(df.g != 3) | (df.t != 5)].rename(columns={"y": name}), outcome=name))
    figure, ax = pyplot.subplots()
    assert thing.plot(ax) is ax
    assert pyplot.get_fignums() == [figure.number]
    figure.savefig(io.BytesIO(), format="png")
    assert isinstance(thing.plot(), Axes)


def test_the_event_study_draws_its_own_numbers(df):
    study = fit(df, alpha=0.1).aggregate("event_study")
    ax = study.plot()
    lines = {line.get_label(): line for line in ax.lines}
    for label, rows in {
        "Before adoption": slice(-5, -2),
        "Reference": [-1],
        "After adoption": slice(0, 3),
    }.items():
        assert_allclose(lines[label].get_xydata(), study.estimate.loc[rows].reset_index())
    assert lines["Before adoption"].get_marker() != lines["After adoption"].get_marker()
    ends = [np.array(collection.get_segments())[:, :, 1] for collection in ax.collections]
    assert_allclose(np.vstack(ends[::2]), study.band.dropna())
    assert_allclose(np.vstack(ends[1::2]), study.conf_int.dropna())
    assert "90% simultaneous band" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_grid_draws_its_own_numbers(df):
    cells = fit(df).group_time
    ax = cells.plot()
    assert_allclose(ax.images[0].get_array().filled(0), cells.estimate.unstack())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["3", "4", "6"]
    assert [text.get_position() for text in ax.texts if text.get_text() == "ref."] == [(1, 0), (2, 1), (4, 2)]


def test_pooled_ends_and_terms_are_named(df):
    results = dd.MultiPeriodDiD(**ROLES, bin_endpoints=(-3, 1)).fit(df).results_
    assert [tick.get_text() for tick in results.plot().get_xticklabels()] == ["≤−3", "−2", "−1", "0", "≥1"]
    names = [tick.get_text() for tick in results.coefficients.plot().get_xticklabels()]
    assert names == results.coefficients.estimate.index.tolist()


def test_what_is_not_one_axes_is_refused(df):
    results = fit(df)
    with pytest.raises(ValueError, match=saying("`ax`", "aggregate('group').plot()")):
        results.plot("group")
    for wrong in pyplot.subplots(1, 2):
        with pytest.raises(ValueError, match=saying("`ax`", type(wrong).__name__)):
            results.group_time.plot(wrong)

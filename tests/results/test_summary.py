from xml.etree import ElementTree

import pytest

import diffdiff as dd
from tests.helpers import fit


def test_text_and_html_show_the_fit(df):
    results = fit(df.drop(0), covariates=["x"], cluster="state")
    page = " ".join(ElementTree.fromstring(results._repr_html_()).itertext())
    for shown in (results.summary(), repr(results), page):
        for part in (
            f"{results.att:.3f}",
            f"{results.se:.3f}",
            "959 rows",
            "by state",
            "(reference)",
            "unbalanced",
        ):
            assert part in shown
        assert str(results.pretrend_test) in shown


def test_users_text_stays_text(df):
    name = "<script>alert('&')</script>"
    results = fit(df.assign(**{name: df.y.drop(0)}), outcome=name)
    for thing in (results, results.group_time, dd.Effects({name: 1.0}, [[1.0]])):
        page = ElementTree.fromstring(thing._repr_html_())
        assert page.find(".//script") is None
        assert name in "".join(page.itertext())


@pytest.mark.parametrize(
    ("scale", "text"), [(1, "1.235"), (1e-4, "0.0001235"), (1e6, "1,234,567"), (1e-12, "1.235e-12")]
)
def test_digits_follow_the_standard_error(scale, text):
    assert f" {text} " in dd.Effects({"a": 1.234567 * scale}, [[(0.3 * scale) ** 2]]).summary()

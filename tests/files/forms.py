"""One panel, and the ways in which people save it."""

import csv
import re

import numpy as np
import pandas as pd

from tests.helpers import simulate

FLAGS = [*("--outcome", "pay", "--unit", "id", "--time", "month", "--first-treat", "first_treat")]
FLAGS += ["--covariates", "größe", "region", "--cluster", "state"]
MONTHS = pd.date_range("2019-10-31", periods=6, freq="ME")


def clean():
    """With gaps in the outcome, text that needs quotes, and amounts in the thousands."""
    df, months = simulate(90), dict(enumerate(MONTHS, 1))
    return pd.DataFrame(
        {
            "id": df.id,
            "month": df.t.map(months),
            "first_treat": df.g.map(months | {0: pd.NaT}),
            "pay": (1000 * df.y).round(2).mask(df.index % 97 == 5),
            "größe": df.x.round(4),
            "region": df.region.map({"north": "Nord, côte", "south": 'Süd; "alt"', "west": "West"}),
            "state": df.state,
        }
    )


def text(change=lambda df: df, edit=lambda text: text, encoding="utf-8", **options):
    def save(df, path):
        path.write_bytes(
            edit(change(df).to_csv(**{"index": False, "lineterminator": "\n"} | options)).encode(encoding)
        )

    return save


def amounts(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return lambda df: df.assign(pay=df.pay.map(lambda v: f"{v:,.2f}".translate(marks), na_action="ignore"))


def after_line(n, lines):
    def edit(text):
        rows = text.splitlines(keepends=True)
        return "".join([*rows[:n], lines, *rows[n:]])

    return edit


def workbook(change=lambda df: df, **options):
    def save(df, path):
        with open(path, "wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
            pd.DataFrame({"Read me": ["Pay by month", "Gross"]}).to_excel(
                book, sheet_name="About", index=False
            )
            change(df).to_excel(book, sheet_name="Data", index=False, **options)
            if "startrow" in options:
                book.sheets["Data"]["A1"] = "Pay by month"

    return save


def write_table(separator=" ", decimal=".", row_names=True, quote=True, rows=lambda n: n):
    """As R's function of that name does."""

    def quoted(value):
        return '"{}"'.format(str(value).replace('"', '\\"')) if quote else str(value)

    def spelt(value):
        if pd.isna(value):
            return "NA"
        if isinstance(value, pd.Timestamp):
            return str(value.date())
        return quoted(value) if isinstance(value, str) else str(value).replace(".", decimal)

    def save(df, path):
        lines = [map(quoted, df.columns)]
        for n, row in enumerate(df.itertuples(index=False), 1):
            lines.append([quoted(rows(n))] * row_names + list(map(spelt, row)))
        path.write_text("".join(separator.join(line) + "\n" for line in lines), "utf-8")

    return save


def stata(change=lambda df: df, dates="td", **options):
    formats = {"month": dates, "first_treat": dates} if dates else None
    return lambda df, path: change(df).to_stata(
        path, write_index=False, version=118, convert_dates=formats, **options
    )


def in_stata_months(column):
    return ((column.dt.year - 1960) * 12 + column.dt.month - 1).fillna(0).astype(int)


def by_wave(df):
    return df.assign(**{name: (in_stata_months(df[name]) - 716).clip(0) for name in ("month", "first_treat")})


def months_beside_plain_numbers(df, path):
    df.assign(first_treat=in_stata_months(df.first_treat)).to_stata(
        path, write_index=False, version=118, convert_dates={"month": "tm"}
    )


def padded_ids(df):
    """As numbers, each pair of units would be one."""
    return df.assign(id=(df.id // 2).astype(str).radd(np.where(df.id % 2, "0", "00")))


EUROPE = {"sep": ";", "decimal": ","}
FORMS = {
    **{name: text(encoding=name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "semicolons": text(sep=";"),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "Excel's unicode text": text(sep="\t", encoding="utf-16", lineterminator="\r\n"),
    "a sep line": text(edit=after_line(0, "sep=;\r\n"), sep=";"),
    "decimal commas": text(**EUROPE),
    "quoted decimal commas": text(decimal=","),
    "thousands commas": text(amounts(",", ".")),
    "thousands points": text(amounts(".", ","), **EUROPE),
    "thousands spaces": text(amounts("\u202f", ","), **EUROPE),
    "thousands apostrophes": text(amounts("'", "."), sep=";"),
    "minus signs": text(edit=lambda text: text.replace(",-", ",−")),
    "CRLF": text(lineterminator="\r\n"),
    "CR": text(lineterminator="\r"),
    "mixed line ends": text(edit=lambda text: text.replace("\n", "\r\n", 7).rstrip()),
    "a title": text(edit=after_line(0, "Pay, by month\nExported,2024-01-31\n\n")),
    "a padded title": text(edit=after_line(0, "Pay, by month;;;;;;\n;;;;;;\n"), **EUROPE),
    "a row of units": text(edit=after_line(1, ",,,EUR,cm,,\n")),
    "totals and a source": text(edit=lambda text: text + "Total,,,9,9,,9\n\nSource: ministry, 2020\n"),
    "empty rows": text(edit=after_line(9, "\n,,,,,,\n  \n")),
    "empty columns": text(edit=lambda text: re.sub(r"(?m)^(.+)$", r",\1,,", text)),
    "a repeated header": text(edit=lambda text: after_line(40, text.partition("\n")[0] + "\n")(text)),
    "an index": text(index=True),
    "headers in words": text(lambda df: df.rename(columns=lambda c: f" {c.title().replace('_', ' ')} ")),
    "spaces": text(lambda df: df.assign(id=df.id.map(" {} ".format), region=df.region + "\u00a0")),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "a line break in a field": text(lambda df: df.assign(remark="two\nlines")),
    **{f"{mark} for missing": text(na_rep=mark) for mark in ("NA", ".", "n/a", "NULL", "#N/A", "-", ".a")},
    "0 for never": text(edit=lambda text: re.sub(r"(?m)^(\d+,[-\d]+),,", r"\1,0,", text)),
    "leading zeros": text(padded_ids),
    "long ids": text(lambda df: df.assign(id=df.id.map(lambda n: n + 10**20), state=df.state + 2**60)),
    "ids like 1.1 and 1.10": text(lambda df: df.assign(id=df.id.map("1.{}".format))),
    **{
        f"dates as {style}": text(date_format=style)
        for style in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%Y%m%d"),
            *(
                "%d-%b-%y",
                "%m/%d/%y",
                "%Y-%m-%dT%H:%M:%S",
                "%m/%d/%Y %I:%M %p",
                "%b-%y",
                "%Y-%m",
                "%Y.%m",
                "%m.%Y",
            ),
        )
    },
    "R's table": write_table(),
    "R's table without row names": write_table(row_names=False),
    "R's table with decimal commas": write_table(decimal=","),
    "R's table of some rows, with commas": write_table(",", rows=lambda n: 3 * n),
    "R's table with tabs and no quotes": write_table("\t", quote=False),
    "gzip": lambda df, path: df.to_csv(path, index=False, compression="gzip"),
    "Excel": workbook(),
    "Excel with a title and padded ids": workbook(padded_ids, startrow=2, startcol=1),
    "Excel with numbers as text": workbook(amounts(",", "."), na_rep="NA"),
    "Parquet": lambda df, path: df.to_parquet(path),
    "Parquet with an index": lambda df, path: df.set_index(["id", "month"]).to_parquet(path),
    "Stata's days": stata(),
    "Stata's months, with 0 for never": stata(
        lambda df: df.fillna({"first_treat": pd.Timestamp(1960, 1, 1)}), "tm"
    ),
    "Stata's months beside plain numbers": months_beside_plain_numbers,
    "Stata's labels on all periods": stata(
        by_wave,
        None,
        value_labels={name: {n: f"wave {n}" for n in range(7)} for name in ("month", "first_treat")},
    ),
    "Stata's labels": stata(
        lambda df: by_wave(df).astype({"region": "category"}),
        None,
        value_labels={"first_treat": {0: "never", 3: "early", 4: "middle", 6: "late"}, "state": {1: "Ohio"}},
    ),
}

"""Open a report of each design in Chromium, at the widths of a desktop and a phone, and print it.

It fails on a console message, an outside request, a broken picture or a page wider than the screen. The
screenshots go to build/reports, and the README's to docs/images.
"""

import contextlib
import runpy
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

import diffdiff as dd

ROOT = Path(__file__).resolve().parents[1]
OUT = ROOT / "build" / "reports"
WIDTHS = {"desktop": 1180, "phone": 375}
ODD = "<b>pay & 50%_x</b>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]


def reports() -> Iterator[tuple[str, object]]:
    with contextlib.chdir(OUT), contextlib.redirect_stdout(None):
        demo = runpy.run_path(str(ROOT / "examples" / "castle.py"))
    yield "staggered", demo["report"]
    simulated = {
        "one-date": dd.datasets.make_two_group(n_periods=8, random_state=0),
        "few-treated": dd.datasets.make_factor_panel(24, 20, n_treated=2, random_state=0),
        "doses": dd.datasets.make_doses(random_state=0),
        "switching": dd.datasets.make_switching(random_state=0),
    }
    for name, df in simulated.items():
        df = df.rename(columns={"outcome": ODD}).assign(unit=df["unit"].map("<i>${}_&$</i>".format))
        yield name, dd.report(df, outcome=ODD, unit="unit", time="time", treatment="treatment")


def faults(browser: Browser, path: Path, screen: str) -> list[str]:
    found: list[str] = []
    page = browser.new_page(viewport={"width": WIDTHS[screen], "height": 925}, device_scale_factor=1.5)
    page.on("console", lambda message: found.append(message.text))
    page.on("pageerror", lambda error: found.append(str(error)))
    page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or found.append(r.url))
    page.goto(path.as_uri())
    if page.evaluate("document.documentElement.scrollWidth") > WIDTHS[screen]:
        found.append("it is wider than the screen")
    if page.evaluate("[...document.images].some(image => !image.naturalWidth)"):
        found.append("a picture is broken")
    page.screenshot(path=OUT / f"{path.stem}-{screen}.png", full_page=True)
    if screen == "desktop":
        page.pdf(path=path.with_suffix(".pdf"), format="A4")
        if path.stem == "staggered":
            page.screenshot(path=ROOT / "docs" / "images" / "report.png")
    page.close()
    return found


def main() -> int:
    warnings.simplefilter("ignore", dd.DiDWarning)
    OUT.mkdir(parents=True, exist_ok=True)
    n_faults = 0
    with sync_playwright() as playwright:
        program = (
            shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
        )
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        for name, report in reports():
            report.save(path := OUT / f"{name}.html")
            for screen in WIDTHS:
                found = faults(browser, path, screen)
                print(f"{name}, {screen}: {'; '.join(found) or 'no fault'}")
                n_faults += len(found)
    return min(n_faults, 1)


if __name__ == "__main__":
    sys.exit(main())

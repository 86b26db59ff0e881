"""The Python blocks of each page run in order, in one namespace, beside a copy of the models."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
EXTENDING = ROOT / "docs/extending.md"
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
PAGES = {page: page.read_text(encoding="utf-8") for page in [README, *sorted(ROOT.glob("docs/**/*.md"))]}


def names_after(page):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(PAGES[page]):
        above = "\n" * PAGES[page].count("\n", 0, block.start(1))  # so that a traceback gives the page's line
        exec(compile(above + textwrap.dedent(block[1]), str(page), "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "page",
    # Other tests run the pages that are left out, and check what they print.
    [
        page
        for page in PAGES
        if BLOCK.search(PAGES[page])
        and not page.match("*tutorial.md")
        and page not in (README, EXTENDING, ROOT / "docs/roads.md")
    ],
    ids=lambda p: p.relative_to(ROOT).as_posix(),
)
def test_the_code_on_a_page_runs(page, beside_models):
    names_after(page)


def test_the_readme_reports_what_its_code_finds(beside_models):
    best, text = names_after(README)["best"], " ".join(PAGES[README].split())
    permits = best.decision("upzoning")
    assert sorted(zone.partition("-")[0] for zone in permits.index[permits > 0]) == [
        "core",
        "core",
        "east",
        "north",
        "north",
    ]
    homes = best.appraisal.overall["change"].loc["homes"]
    rents = best.appraisal.by("zone").loc["homes", "change"].xs("rent", level="measure")
    assert (rents < 0).all()
    assert set(rents.nsmallest(5).index) == set(permits.index[permits > 0])
    gains = best.incidence.groupby("party")["gain"].sum() / 1000
    assert f"the {permits.sum():,.0f} permits add {homes['built']:.0f} homes" in text
    assert f"{homes['agents']:.0f} more households" in text
    assert f"up to {-1000 * rents.min():.0f} dollars" in text
    assert f"by {-1000 * homes['rent']:.0f} dollars a year" in text
    assert f"Renters gain {gains['renters']:.1f} million" in text
    assert f"landlords lose {-gains['landlords']:.1f} million" in text
    assert 0 < gains["owner-occupiers"] < (homes["benefit"] / 1000 - gains["renters"]) / 2
    assert {"report.html", "results.geojson"} <= {file.name for file in Path("upzoning").iterdir()}


def test_the_worked_mechanism_reports_what_its_code_finds(beside_models):
    found, text = names_after(EXTENDING), PAGES[EXTENDING]
    best = found["best"]
    plain, crowded, priced = (
        result.totals("zone")["agents"] for result in (found["plain"].solve(), best.baseline, best.optimum)
    )
    fees = -best.decision("construction_subsidy")
    assert f"from {plain['west']:.1f} in the west to {plain['centre']:.1f} in the centre" in text
    assert f"from {crowded.min():.1f} to {crowded.max():.1f}" in text
    assert f"{fees['east']:.2f} in the east, {fees['centre']:.2f} in the centre" in text
    assert f"# {best.optimum.welfare - best.baseline.welfare:.2f}" in text
    assert f"between {priced.min():.1f} and {priced.max():.1f}" in text


def test_the_readme_repeats_the_benchmarks_scores():
    section = PAGES[README].partition("## How good, and how fast")[2].partition("\n## ")[0]
    figures = re.findall(r"[\d.]+%", section)
    assert len(figures) == 6
    assert [figure for figure in figures if figure not in PAGES[ROOT / "docs/benchmarks.md"]] == []

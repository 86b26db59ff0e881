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
    counties = best.appraisal.by("county").loc["homes", "change"].xs("rent", level="measure")
    clusters, parties = (best.incidence.groupby(key)["gain"].sum() / 1000 for key in ("agent", "party"))
    assert f"the {permits.sum():,.0f} permits add {homes['built']:.0f} homes" in text
    assert f"up to ${-1000 * rents.min():.0f} a year" in text
    assert (
        "by ${north:.0f} in the north as a whole, but by only ${south:.0f}".format(**-1000 * counties) in text
    )
    assert (
        "gain ${low:.1f} million a year, and high-income ones ${high:.1f} million".format(**clusters) in text
    )
    assert f"Landlords lose ${-parties['landlords']:.1f} million" in text
    assert 0 < parties["owner-occupiers"] < (homes["benefit"] / 1000 - parties["renters"]) / 2
    assert best.story[0].startswith("500 more homes are allowed in each of 5 zones (core-")
    assert "Proved" not in str(best)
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

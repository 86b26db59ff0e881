"""The page in a real browser, with a real pointer and keys."""

import re
import shutil
from io import BytesIO
from math import isnan

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from pypdf import PdfReader
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.core import Overview
from rbsm_opt.report.page import Table, page
from tests.land.cities import table
from tests.report.pages import LABELS, collection, in_a_row, labelled_city, square

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")

CLIPPED = """texts => texts.filter(text => {
  const a = text.getBoundingClientRect(), b = text.closest("figure").getBoundingClientRect();
  return !a.width || a.left < b.left - 1 || a.right > b.right + 1
    || a.top < b.top - 1 || a.bottom > b.bottom + 1;
}).length"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a page, which must then raise no error and ask for no other file."""
    faults, context = [], []

    def open_(source, **options):
        (path := tmp_path / "report.html").write_text(source, encoding="utf-8")
        context.append(
            tab := browser.new_page(viewport={"width": 1100, "height": 900}, offline=True, **options)
        )
        tab.on("pageerror", faults.append)
        tab.on("console", lambda message: faults.append(message.text))
        tab.on(
            "request", lambda request: request.url.startswith(tmp_path.as_uri()) or faults.append(request.url)
        )
        tab.goto(path.as_uri())
        return tab

    yield open_
    for tab in context:
        tab.close()
    assert faults == []


@pytest.fixture(scope="module")
def forecast(models):
    growth = {"periods": [2025, 2030, 2035], "change": [{"table": "agents", "column": "count", "grow": 0.01}]}
    path = rb.forecast(rb.load(models / "region"), growth, formulation="newton")
    return path, report.html(path)


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"-?\d[\d,.]*(?:e-\d+)?", text)]


def zone(tab, path, name):
    return tab.locator(".zones path").nth(list(path.units.index.unique("zone")).index(name))


def colour_agrees_with_legend(tab, values):
    entries = tab.locator(".legend:visible li").evaluate_all(
        "items => items.map(item => [item.firstChild.getAttribute('style').slice(-7), item.textContent])"
    )
    spans = {colour: numbers(text) for colour, text in entries}
    fills = tab.locator(".zones path").evaluate_all("paths => paths.map(path => path.getAttribute('fill'))")
    shown = [float(f"{value:.4g}") if abs(value) < 1000 else round(value, 0) for value in values.round(5)]
    return len(set(fills)) > 2 and all(
        spans[fill][0] <= value <= spans[fill][-1] if spans[fill] else isnan(value)
        for fill, value in zip(fills, shown, strict=True)
    )


def test_the_verdict_comes_first_and_every_label_is_text_within_its_plot(opened):
    tab = opened(report.html(labelled_city(LABELS), shapes=in_a_row(LABELS)))
    assert tab.inner_text("body").startswith("Equilibrium found")
    assert tab.locator("h2").first.inner_text() == "Map"
    assert min(plot.bounding_box()["height"] for plot in tab.locator("figure, svg").all()) > 150
    assert set(LABELS) <= set(tab.locator(".key").all_text_contents())
    assert tab.locator("figure span:not(:empty)").evaluate_all(CLIPPED) == 0
    assert tab.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth") == 0
    for n, name in enumerate(LABELS):
        tab.locator(".zones path").nth(n).hover()
        assert tab.text_content(".figures h3") == f"Zone {name}"
        assert tab.text_content(".tip").startswith(f"{name}: ")
    assert {f"Number: {name}" for name in LABELS} <= set(tab.locator("#map option").all_text_contents())


def test_the_menus_choose_what_the_colours_and_a_zones_figures_show(opened, forecast):
    path, source = forecast
    every = path.units.index
    tab = opened(source)
    totals = (
        path.totals_by("zone", "submarket").xs("homes", level="submarket").reindex(every).fillna({"units": 0})
    )
    rents, low = (
        1000 * totals["rent"],
        path.location.xs("low", level="agent").groupby(["period", "zone"], sort=False).sum(),
    )
    assert tab.locator("figure text").evaluate_all(CLIPPED) == 0
    assert colour_agrees_with_legend(tab, totals["units"][2035] - totals["units"][2025])

    tab.select_option("[name=measure]", label="Number: low-income households")
    tab.select_option("[name=period]", label="2030")
    assert tab.text_content(".shown") == "Number: low-income households · Change since 2025 · 2030"
    assert colour_agrees_with_legend(tab, low[2030] - low[2025])

    tab.select_option("[name=measure]", label="Mean rent: homes")
    zone(tab, path, "west-03").hover()
    assert tab.text_content(".figures h3") == "Zone west-03, county west"
    rise = rents[2030, "west-03"] - rents[2025, "west-03"]
    assert tab.text_content(".tip") == f"west-03: ${rise:.4g} a year"
    assert tab.get_attribute(".legend:visible", "data-unit") == "$ a year"
    level, change = (numbers(cell)[0] for cell in tab.locator(".current td").all_text_contents()[1:])
    assert level == approx(rents[2030, "west-03"], rel=1e-3)
    assert change == approx(rents[2030, "west-03"] - rents[2025, "west-03"], rel=1e-3)

    tab.select_option("[name=period]", label="2025")  # which has no change
    assert tab.text_content(".shown") == "Mean rent: homes · Level · 2025"
    assert colour_agrees_with_legend(tab, rents[2025])
    tab.mouse.move(0, 0)
    assert tab.locator(".figures button").first.text_content() == rents[2025].idxmax()
    tab.select_option("[name=period]", label="2035")
    assert tab.text_content(".shown") == "Mean rent: homes · Change since 2025 · 2035"


def test_after_back_the_menus_and_the_map_are_as_they_were_left(opened, forecast, tmp_path):
    tab = opened(forecast[1])
    for menu, choice in {"measure": "Mean rent: work", "view": "Level", "period": "2030"}.items():
        tab.select_option(f"[name={menu}]", label=choice)
    (tmp_path / "other.html").write_text("Elsewhere")
    tab.goto((tmp_path / "other.html").as_uri())
    tab.go_back()
    menus = tab.locator("#map select").evaluate_all("menus => menus.map(one => one.selectedOptions[0].text)")
    assert " · ".join(menus) == tab.text_content(".shown") == "Mean rent: work · Level · 2030"
    assert colour_agrees_with_legend(tab, 1000 * forecast[0].rents.loc[2030, "premises"])


def test_the_keyboard_keeps_its_place_and_the_tip_stays_in_sight(opened):
    tab = opened(
        report.html(labelled_city(["a", "b"]), shapes=collection({"a": [square(0)], "b": [square(0, 1)]}))
    )
    tab.focus(".figures button:text-is('a')")
    tab.keyboard.press("Enter")
    assert tab.text_content(".figures h3") == "Zone a"
    tab.keyboard.press("Enter")
    assert tab.text_content(":focus") == "a"

    for height in 900, 600:  # the edge of the frame, then that of the window
        tab.set_viewport_size({"width": 1100, "height": height})
        frame = tab.locator(".frame").bounding_box()
        edge = min(frame["y"] + frame["height"], height)
        tab.mouse.move(frame["x"] + frame["width"] / 2, edge - 4)
        tip = tab.locator(".tip").bounding_box()
        assert tip["y"] + tip["height"] <= edge


def test_the_map_zooms_about_the_pointer_moves_and_finds_a_zone(opened, forecast):
    tab = opened(forecast[1])
    target, frame = zone(tab, forecast[0], "core-01"), tab.locator("#map svg").bounding_box()

    def place():
        box = target.bounding_box()
        return (
            box["x"] + box["width"] / 2,
            box["y"] + box["height"] / 2,
            target.evaluate("p => p.getScreenCTM().a"),
        )

    x, y, scale = place()
    tab.mouse.move(x, y)
    for step, scrolled in (100, "scrollY > 0"), (-100, "scrollY == 0"):  # the wheel alone scrolls the page
        tab.mouse.wheel(0, step)
        tab.wait_for_function(f"() => {scrolled}")
    assert place()[2] == scale
    tab.keyboard.down("Control")
    tab.mouse.wheel(0, -120)
    tab.keyboard.up("Control")
    tab.wait_for_selector("svg.zoomed")
    assert place()[:2] == approx((x, y), abs=2)
    assert place()[2] > 1.3 * scale

    tab.click("[title='Zoom in']")
    x, y, closer = place()
    tab.mouse.move(x, y)
    tab.mouse.down()
    tab.mouse.move(x + 60, y - 40, steps=3)
    tab.mouse.up()
    assert place()[:2] == approx((x + 60, y - 40), abs=2)
    assert tab.get_attribute(".chosen", "d") == ""  # a drag is no click
    tab.keyboard.press("+")
    assert place()[2] == approx(2 * closer, rel=1e-4)

    tab.click("[title='Show all zones']")
    assert place()[2] == approx(scale)
    tab.fill("[name=zone]", "Core-01")
    tab.keyboard.press("Enter")
    assert place()[:2] == approx((frame["x"] + frame["width"] / 2, frame["y"] + frame["height"] / 2), abs=2)
    assert tab.text_content(".figures h3") == "Zone core-01, county core"


def test_without_scripts_the_map_shows_its_first_measure(opened, forecast):
    tab, units = (
        opened(forecast[1], java_script_enabled=False),
        forecast[0].units[["house", "flat"]].sum(axis=1),
    )
    assert not tab.is_visible("#map form")
    assert colour_agrees_with_legend(tab, units[2035] - units[2025])


def with_tables(*tables):
    return page(Overview("Found"), {}, [], [one.html() for one in tables])


def test_a_table_sorts_numbers_as_numbers_with_blanks_last_and_notes_in_tow(opened):
    frame = table("name,size; z10,900; z2,; z1,-3e-7; z9,12000; z3,inf").astype({"name": str})
    frame["size"] = frame["size"].replace("", None).astype(float)
    frame["printed"] = ["0.15", "above 1", "-2", "1,000", "0.9"]  # text, as in a replication
    tab = opened(with_tables(Table("T", frame, notes=["", "", "", "big", ""])))

    def after_a_click(heading):
        tab.click(f"th:has-text('{heading}')")
        return [text.split()[0] for text in tab.locator("tbody tr").all_inner_texts()]

    assert after_a_click("size") == ["z3", "z9", "big", "z10", "z1", "z2"]
    assert after_a_click("size") == ["z1", "z10", "z9", "big", "z3", "z2"]
    assert after_a_click("name") == ["z1", "z2", "z3", "z9", "big", "z10"]
    assert after_a_click("printed") == ["z1", "z10", "z3", "z9", "big", "z2"]


def printed(tab):
    """The text of each sheet, once it is clear that they are A4."""
    sheets = PdfReader(BytesIO(tab.pdf(prefer_css_page_size=True))).pages
    assert {(round(one.mediabox.width), round(one.mediabox.height)) for one in sheets} == {(595, 842)}
    return [sheet.extract_text() for sheet in sheets]


def test_paper_has_every_digit_of_a_wide_table_and_the_headings_on_every_sheet(opened):
    wide = pd.DataFrame(-1_000_000.0 - np.arange(30 * 16).reshape(30, 16)).add_prefix("column ")
    claims = pd.DataFrame({"claim": [f"claim{n}." for n in range(90)], "ours": 1.0})
    sheets = printed(opened(with_tables(Table("Wide", wide), Table("Claims", claims, notes=["Why."] * 90))))
    assert {f"{value:,.0f}" for value in wide.to_numpy().flat} <= set(
        re.findall(r"-[\d,]+", " ".join(sheets))
    )
    assert re.findall(r"claim\d+\.", " ".join(sheets)) == list(claims["claim"])
    assert len(of_claims := [sheet for sheet in sheets if "Why." in sheet]) > 2
    assert all("ours" in sheet for sheet in of_claims)


def test_a_long_table_is_filtered_and_only_its_top_is_printed(opened):
    zones = pd.DataFrame({"zone": [f"z{n}" for n in range(1500)], "county": ["Ñuñoa", "Marin", "Napa"] * 500})
    tab = opened(with_tables(Table("Zones", zones)))
    (sheet,) = printed(tab)
    assert re.findall(r"z\d+", sheet) == [f"z{n}" for n in range(10)]
    assert "of its 1,500 rows" in sheet
    tab.fill(".filter input", "nunoa Z149")
    assert tab.locator("tbody tr:visible td:first-child").all_text_contents() == ["z1491", "z1494", "z1497"]
    assert tab.text_content(".filter output") == "3 of 1500 rows"
    assert re.findall(r"z\d+", printed(tab)[0]) == ["z1491", "z1494", "z1497"]

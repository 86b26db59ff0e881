"""The page as a document, the figures as objects, and results in a notebook."""

import json
import subprocess
import sys
import warnings
from dataclasses import fields, replace
from io import BytesIO

import matplotlib as mpl
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.core import Overview, Run
from rbsm_opt.report.charts import local_fonts
from rbsm_opt.report.labels import label, number
from rbsm_opt.report.page import Table
from rbsm_opt.studies.replicate import VERDICTS, Replication
from tests.report.pages import LABELS, Page, in_a_row, labelled_city
from tests.toy import ToyMarket, ToyResult


@pytest.fixture(scope="module")
def odd():
    return labelled_city(LABELS)


@pytest.fixture(scope="module")
def page(odd):
    return Page(report.html(odd, shapes=in_a_row(LABELS)))


@pytest.fixture(scope="module")
def path(odd):
    return rb.forecast(odd.market, {"periods": [2020, 2021]}, formulation="newton")


@pytest.fixture(scope="module")
def drawn(path):
    """A page with matplotlib's plots."""
    with warnings.catch_warnings(action="error"):  # nor is a missing glyph worth a warning here
        return report.html(path)


def test_the_verdict_comes_first_then_the_warnings_then_the_rest():
    page = Page(report.html(ToyMarket().solve()))
    assert page.texts["h1"] == ["Equilibrium found"]
    assert page.texts["li"] == ["the market is thin"]
    assert page.texts["td"] == ["north", "3"]
    assert [tag for tag, _ in page.tags if tag in ("h1", "li", "table")] == ["h1", "li", "table"]


def test_labels_stay_text_in_plots_and_tables(page, drawn):
    assert set(LABELS) <= set(Page(drawn).texts["text"])
    for name in LABELS:
        assert page.texts["span"].count(name) >= 3  # two axes and a legend
        assert name in page.texts["td"]
        assert any(tip.startswith(f"{name}: ") for tip in page.texts["title"])
    assert [own.get("type") for tag, own in page.tags if tag == "script"] == ["application/json", None]
    assert json.loads(page.texts["script"][0])["zones"] == LABELS


def test_the_page_refers_to_nothing_outside_itself(drawn):
    page = Page(drawn)
    ids = [attributes["id"] for _, attributes in page.tags if "id" in attributes]
    links = [link for _, own in page.tags for key, link in own.items() if key.endswith(("href", "src"))]
    assert len(ids) == len(set(ids))
    assert links
    assert all(link.startswith("data:") or link.removeprefix("#") in ids for link in links)
    assert "://" not in page.source


def test_control_characters_are_spelled_out():
    source = report.html(labelled_city(["bell\x07", "turn\u202eed"]))
    assert {"bell\\x07", "turn\\u202eed"} <= set(Page(source).texts["span"])
    assert not {"\x07", "\u202e"} & set(source)


def test_a_column_of_blank_labels_is_left_out_of_a_table():
    frame = pd.DataFrame({"submarket": "", "zone": ["a", ""], "note": "", "rent": float("nan")})
    assert Page(Table("T", frame.set_index(["submarket", "zone"])).html()).texts["th"] == ["zone", "rent"]


def test_a_long_label_keeps_both_ends_and_wide_letters_count_twice():
    assert label("Santiago, census district 0412", 12) == "Santi… 0412"
    assert label("東京都渋谷区神宮前一丁目", 12) == "東京…丁目"


def test_a_number_has_four_digits_or_all_before_the_point():
    values = 19.84637, 1234567.8, float("nan"), float("inf"), 3e-12, -2.5e-6, -0.0, 999.7
    assert list(map(number, values)) == ["19.85", "1,234,568", "", "∞", "3.0e-12", "-0.0000025", "0", "999.7"]


def test_the_users_matplotlib_settings_neither_matter_nor_change(path, drawn):
    with mpl.rc_context({"text.usetex": True, "svg.fonttype": "path", "axes.facecolor": "black"}):
        before = mpl.rcParams.copy()
        assert report.html(path) == drawn
        assert dict.items(mpl.rcParams) == dict.items(before)


def in_new_process(code, *arguments):
    command = [sys.executable, "-c", f"import sys, rbsm_opt as rb\n{code}", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_a_figure_shows_itself_without_pyplot_or_the_other_markets(models):
    code = (
        "rb.report.html(result := rb.load(sys.argv[1]).solve())\n"
        "print([name for name in ('land', 'rental', 'policy') if f'rbsm_opt.{name}' in sys.modules])\n"
        "print(rb.report.figures(result)['prices']._repr_png_()[1:4], 'matplotlib.pyplot' in sys.modules)"
    )
    assert in_new_process(code, models / "sea-view") == "[]\nb'PNG' False\n"


def test_a_solve_by_newton_and_its_report_wait_for_neither_pyomo_nor_matplotlib():
    code = (
        "from rbsm_opt.land import synthetic_city\nrb.report.html(synthetic_city(3, 2, 4).solve('newton'))\n"
    )
    assert in_new_process(code + "print({'pyomo', 'matplotlib'} & set(sys.modules))") == "set()\n"


def test_a_figure_has_a_glyph_for_every_label_where_the_machine_has_the_font(odd):
    if not local_fonts():
        pytest.skip("this machine has no Japanese font")
    figure = report.figures(odd)["location"]
    with warnings.catch_warnings(action="error"):
        figure.savefig(BytesIO(), format="png")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == LABELS


def test_a_result_in_a_notebook_shows_its_verdict_warnings_and_tables_as_text():
    page = Page(ToyMarket(zone="<i>渋谷</i>").solve()._repr_html_())
    assert page.texts["strong"][0] == "Equilibrium found. The price in <i>渋谷</i> is 3.0."
    assert "the market is thin" in page.source
    assert page.texts["td"] == ["<i>渋谷</i>", "3.0"]
    assert page.count("i") == 0


def test_what_is_no_result_or_has_no_zones_is_refused(prototype):
    with pytest.raises(rb.InputError, match="needs a result, not LandMarket"):
        report.html(prototype.market)
    with pytest.raises(rb.InputError, match="has no map"):
        report.figures(ToyMarket().solve(), shapes="zones.geojson")


def test_a_subclass_gets_the_page_of_its_parent_and_a_namesake_does_not(prototype):
    class Annotated(type(prototype)):
        pass

    class LandResult(ToyResult):
        pass

    own = Annotated(
        **{field.name: getattr(prototype, field.name) for field in fields(prototype) if field.init}
    )
    assert "Who lives where" in Page(report.html(own)).texts["h2"]
    assert Page(report.html(LandResult(**vars(ToyMarket().solve())))).texts["h2"] == ["Warnings", "Prices"]


def test_the_top_of_the_page_is_the_overview_whatever_its_words_hold(monkeypatch):
    overview = Overview(
        "St. Paul (2 s) clears", "toy", "Exact.", ["Two  spaces"], "a table.", ["Below."], ", twice"
    )
    monkeypatch.setattr(ToyResult, "overview", lambda _: overview)
    page = Page(report.html(ToyMarket().solve()))
    assert page.texts["h1"] == ["St. Paul (2 s) clears, twice"]
    assert page.texts["p"] == ["Two  spaces", "Below.", "Exact. Run: toy."]
    monkeypatch.setattr(ToyResult, "overview", lambda _: replace(overview, story=["Rents <fall>."]))
    assert Page(report.html(ToyMarket().solve())).texts["p"][0] == "Rents <fall>."


def test_a_title_heads_the_page_as_text_and_the_verdict_follows(odd, tmp_path):
    report.save(odd, tmp_path, title=LABELS[5])
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.texts["h1"] == [LABELS[5]]
    assert page.texts["title"][0].startswith(LABELS[5])
    assert page.texts["b"][:2] == ["land market of 7 zones, made in Python", "Equilibrium found."]


def test_a_model_that_is_kept_with_results_goes_by_their_name(prototype, tmp_path):
    prototype.save(tmp_path / "today")
    assert Page(report.html(rb.appraise(tmp_path / "today", tmp_path / "today"))).texts["b"][0] == "today"


def test_every_warning_is_on_the_page_however_many():
    result = replace(ToyMarket().solve(), warnings=tuple(f"warning <{n}>" for n in range(100)))
    assert Page(report.html(result)).texts["li"] == list(result.warnings)


def test_a_replication_first_defines_its_verdicts_and_marks_its_failures():
    rows = pd.DataFrame({"item": list("abcd"), "verdict": VERDICTS, "note": "Why."})
    rows = rows.assign(paper="x", source="(1)", printed="1", ours=2.0, tolerance=0.5)
    rows["failed"] = rows["verdict"] == "not reproduced"
    page = Page(report.html(Replication(rows, Run("replicate", "several", 0, 1.0), 0.0, {"x": "Xu (2000)"})))
    assert page.texts["h2"] == ["Verdicts", "Not reproduced", "Xu (2000)"]
    assert tuple(page.texts["td"][:12:3]) == VERDICTS  # each with its count and its meaning
    marked = [row for row in page.source.splitlines() if row.startswith('<tr class="marked">')]
    assert len(marked) == 3
    assert all("<td>not reproduced</td>" in row for row in marked)

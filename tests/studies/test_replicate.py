"""The papers' rows are really run, once. Then our own code is broken, and the verdicts must notice."""

import json
import math
from dataclasses import replace
from io import BytesIO

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import ConvergenceError, InputError, report
from rbsm_opt.cli import main
from rbsm_opt.rental import RentalMarket, RentalResult
from rbsm_opt.report.papers import paper_figures
from rbsm_opt.studies.replicate import VERDICTS, caplin_leahy, replicate
from rbsm_opt.studies.replicate.caplin_leahy import Auctions, RandomAuction
from rbsm_opt.studies.replicate.claims import Claim, Found, Study, above, below, rounded
from rbsm_opt.studies.replicate.kaneko_ito import Tokyo
from rbsm_opt.studies.replicate.martinez_henriquez import Prototype
from tests.report.pages import Page


@pytest.fixture(scope="module")
def replication():
    return replicate(quick=True)


def rows(replication, paper, verdict):
    return replication.table.query("paper == @paper and verdict == @verdict")


def row(replication, item):
    (found,) = replication.table[replication.table["item"].str.startswith(item)].itertuples()
    return found


def rerun(study, source, item=""):
    """One row, on a study that the test may have tampered with."""
    claim = next(c for c in study.claims if c.source == source and c.item.startswith(item))
    return claim.row(study)


def test_its_page_has_every_claim_with_its_verdict_and_note(replication, tmp_path):
    report.save(replication, tmp_path / "r")
    cells = Page((tmp_path / "r/report.html").read_text(encoding="utf-8")).texts["td"]
    assert set(replication.table[["item", "verdict", "note"]].to_numpy().ravel()) - {""} <= set(cells)
    assert (tmp_path / "r/replication.csv").exists()


def test_every_row_has_a_computed_number_and_one_of_four_verdicts(replication):
    table = replication.table
    assert list(table) == [
        "paper",
        "source",
        "item",
        "printed",
        "ours",
        "tolerance",
        "verdict",
        "note",
        "failed",
    ]
    assert VERDICTS == ("reproduced", "misprint", "not reproduced", "inputs not published")
    assert set(table["verdict"]) == set(VERDICTS)
    assert np.isfinite(table["ours"]).all()
    assert not table.duplicated(["paper", "source", "item"]).any()
    assert (table["note"] != "").all()
    assert not replication.warnings
    assert 0 < replication.residual <= 1e-6


def test_the_printout_and_the_tables_define_the_verdicts_and_mark_the_failures(replication):
    first, *lines = str(replication).splitlines()
    assert first.endswith("of which 4 could not be reproduced.")
    for line, (verdict, count, meaning) in zip(
        lines, replication.tables()["verdicts"].to_numpy(), strict=False
    ):
        assert line.endswith(f"{count} {verdict}: {meaning}.")
    marked = [line for line in lines[4:] if line.startswith("FAIL")]
    failed = replication.table.query("failed")
    assert set(failed["verdict"]) == {"not reproduced"}
    assert all(item in line for item, line in zip(failed["item"], marked, strict=True))


@pytest.mark.parametrize(
    ("paper", "misprints", "not_reproduced"),
    [
        ("martinez-henriquez", ["(12)", "(18)", "(21)", "(A6)"], ["Section 2.3.2", "Appendix B"]),
        (
            "kaneko-ito",
            ["Table 2.2", "(4.9)", "(6.10)", "Section 7.2", "Section 8"],
            ["(5.6)", "Section 5.2"],
        ),
        ("caplin-leahy", ["Section 4", "Section 4"], []),
    ],
)
def test_only_the_known_corrections_differ_from_the_papers(replication, paper, misprints, not_reproduced):
    assert list(rows(replication, paper, "misprint")["source"]) == misprints
    assert list(rows(replication, paper, "not reproduced")["source"]) == not_reproduced


@pytest.mark.parametrize(
    ("item", "ours"),
    [
        ("Rent of Mitaka 25-45", approx(100.65, abs=0.005)),
        ("Eta of U1", approx(2.601, abs=5e-4)),
        ("Regression intercept", approx(67.9, abs=0.05)),
        ("Gap between its two sides at", approx((math.log(50) + np.euler_gamma) / 4)),
        ("Most regulations", 2),
        ("Equilibria inside the bounds", 3),
        ("Santiago's size", 65 * 12 * 404 / 40),
        ("GA-structures for 10", math.factorial(10) * 11.0**9),
        ("Log10 of the GA", approx((math.lgamma(1001) + 999 * math.log(1001)) / math.log(10))),
    ],
)
def test_our_figures_match_those_found_another_way(replication, item, ours):
    assert row(replication, item).ours == ours


def test_rows_on_unpublished_inputs_say_that_ours_are_assumed(replication):
    notes = replication.table.query("verdict == 'inputs not published'")["note"]
    assert notes.str.contains("assumed").all()


@pytest.mark.parametrize(("name", "text"), [("U1", "with 60"), ("U2", "with 48"), ("U3", "1.1236 with 41.3")])
def test_an_eta_without_its_lowest_rent_is_neither_confirmed_nor_refuted(replication, name, text):
    found = row(replication, f"Eta of {name}")
    assert found.verdict == "inputs not published"
    assert text in found.note


def test_a_gap_that_rounded_inputs_could_explain_is_noted(replication):
    assert "close the gap" in row(replication, "Eta of U2").note
    assert "close the gap" not in row(replication, "Eta of (5.7)").note


def test_the_prototype_has_one_equilibrium_until_both_scales_are_large(replication):
    table = replication.stability
    assert (table.query("mu <= 16")["equilibria"] == 1).all()
    assert table.query("equilibria == 1")["spectral_radius"].max() < 1
    assert (table.groupby(["varied", "mu", "lambda"])["starts"].sum() == 8).all()


def test_the_figures_show_the_replications_own_numbers(replication):
    settings = mpl.rcParams.copy()
    stability, rents, likelihood = figures = paper_figures(replication).values()

    def drawn(axes, label):
        return next(line for line in axes.lines if line.get_label().startswith(label))

    assert max(drawn(stability.axes[0], "Unstable").get_ydata()) == row(replication, "Largest spectral").ours
    computed = drawn(rents.axes[0], "Computed").get_ydata()
    assert list(computed) == sorted(replication.tokyo_rents["rent"], reverse=True)
    assert drawn(rents.axes[0], "Printed").get_xydata().tolist() == [[8, 110.6]]
    assert drawn(likelihood.axes[1], "Tokyo").get_xdata()[0] == approx(159.0, abs=0.05)
    for figure in figures:
        figure.savefig(BytesIO(), format="svg")
    assert dict.items(mpl.rcParams) == dict.items(settings)
    assert len(paper_figures(replace(replication, stability=None, tokyo_rents=None))) == 1


@pytest.mark.parametrize(
    ("printed", "found", "verdict"),
    [
        (rounded("4.0"), Found(4.049), "reproduced"),
        (rounded("4.0"), Found(4.051), "not reproduced"),
        (rounded("4.0"), Found(4.051, slack=0.01), "not reproduced"),
        (rounded("4.0"), Found(4.051, corroborated=True), "misprint"),
        (rounded("4.0"), Found(4.0, corroborated=True), "reproduced"),
        (rounded("8e3"), Found(7501), "reproduced"),
        (above(1), Found(1), "not reproduced"),
        (below(1), Found(1), "not reproduced"),
        (above(1), Found(math.inf), "not reproduced"),
        (rounded("4.0"), Found(math.nan, corroborated=True), "not reproduced"),
    ],
)
def test_a_verdict_follows_from_the_numbers(printed, found, verdict):
    assert Claim("", "", printed, lambda study: found).row(Study())["verdict"] == verdict


def test_wrong_rents_turn_agreements_and_misprints_to_not_reproduced(monkeypatch):
    rents = RentalResult.rents.fget
    monkeypatch.setattr(RentalResult, "rents", property(lambda result: 1.02 * rents(result)))
    tokyo = Tokyo()
    for place in [
        ("Table 2.2", "Rent of Nakano"),
        ("Table 2.2", "Rent of Mitaka 25"),
        ("(2.5)", "Eta"),
        ("(4.9)",),
    ]:
        assert rerun(tokyo, *place)["verdict"] == "not reproduced"


def test_a_wrong_intercept_is_not_blamed_on_the_paper():
    tokyo = Tokyo()
    tokyo.regression = replace(tokyo.regression, intercept=66.0)
    assert rerun(tokyo, "(6.10)", "Regression intercept")["verdict"] == "not reproduced"


def test_wrong_levels_are_not_blamed_on_the_paper():
    city = Prototype()
    found = city.solved.city
    city.solved = replace(city.solved, city=replace(found, levels=found.levels + 1e-4))
    assert rerun(city, "(12)")["verdict"] == "not reproduced"


def test_a_wrong_count_is_not_blamed_on_the_paper(monkeypatch):
    count = caplin_leahy.count_structures
    monkeypatch.setattr(caplin_leahy, "count_structures", lambda m, n: count(m, n) + 1)
    assert rerun(Auctions(), "Section 4", "Log10")["verdict"] == "not reproduced"


def test_the_test_of_equilibrium_knows_a_second_price_auction():
    auction = RandomAuction("linear", np.array([9.0, 9.0]), np.array([0.5]), np.array([[3.0], [2.0]]))
    prices = [np.array([price]) for price in (1.9, 2.0, 2.5, 3.0, 3.1)]
    assert [auction.clears(p) for p in prices] == [False, True, True, True, False]
    assert [auction.contested(p) for p in prices[1:4]] == [True, False, False]


def test_log_utility_shows_that_switches_would_be_counted(replication):
    assert not row(replication, "Switches under linear").note.endswith(" has 0.")


def test_the_slowest_row_holds_on_a_small_tokyo(replication):
    assert "Lemma 4.4" not in set(replication.table["source"])
    tokyo = Tokyo()
    table = tokyo.market.categories
    tokyo.market = tokyo.market.replace(categories=table.assign(count=table["count"] // 50))
    assert rerun(tokyo, "Lemma 4.4")["verdict"] == "reproduced"


def test_the_command_keeps_failed_rows_with_their_reason(monkeypatch, tmp_path, capsys):
    def fail(*args, **options):
        raise ConvergenceError("No estimate\nwas found.")

    monkeypatch.setattr(RentalMarket, "fit", fail)
    assert main(["replicate", "--paper", "kaneko-ito", "--quick", "--out", str(tmp_path / "out")]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(tmp_path / "out/replication.csv").set_index("item")
    assert out.startswith(f"{len(table)} figures and claims recomputed")
    assert set(table["paper"]) == {"kaneko-ito"}
    assert table.loc["Regression slope of time", ["printed", "verdict"]].tolist() == ["-0.74", "reproduced"]
    failed = table[table["ours"].isna()]
    assert "Eta of U2" in failed.index
    assert set(failed["verdict"]) == {"not reproduced"}
    assert set(failed["note"]) == {"The computation failed: No estimate was found."}
    assert f"{len(failed)} rows. The computation failed" in err
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["converged"] is False
    assert sum(summary["verdicts"].values()) == len(table)


@pytest.mark.parametrize(
    ("papers", "message"), [("kaneko", "Did you mean 'kaneko-ito'"), ([], "is empty"), (3, "no paper '3'")]
)
def test_an_unknown_paper_is_refused_with_the_choices(papers, message):
    with pytest.raises(InputError, match=message):
        replicate(papers)

"""Small folders in mu-Land's format, against its auction written out by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land.market import data_of

OPTIONS = [(v, i) for i in (1, 2) for v in (1, 2, 3)]  # type 3 is of market 2
AGENTS = {1: (1, 1, 2.0), 2: (1, 2, 5.0), 3: (2, 1, 1.0)}  # market, group, income
GREEN, SIZE = {1: 0.5, 2: 2.0}, {(v, i): v + i / 4 for v, i in OPTIONS}
ACCESS = {(h, i): (0.3 * h + i, h * i / 7) for h in AGENTS for i in GREEN}
STOCK = dict(zip(OPTIONS, (10, 20, 5, 30, 40, 15), strict=True))
CUTOFF = {(h, v, i): 1.0 for h in AGENTS for v, i in OPTIONS} | {(1, 1, 2): 0.25, (2, 2, 1): 0.0}
TERMS = [
    (1, 1, 1, 0.4, 0, 4, 0, 0, 1, 0, 0, 0, 0, 0),
    (1, 2, 1, 0.2, 5, 0, 0, 2, 0.5, 0, 4, 0, 0, 2),  # the first selector counts
    (1, 1, 2, -0.3, 0, 0, 0, 2, 2, 0, 0, 0, 0, 0),
    (1, 1, 3, 0.1, 0, 0, 0, 2, 1, 0, 4, 0, 0, -1),
    (1, 2, 4, 0.6, 0, 0, 3, 0, 1, 0, 0, 0, 0, 0),
    (1, 2, 5, 0.5, 0, 0, 4, 0, 1, 0, 0, 0, 2, 1),
    (2, 1, 1, 0.7, 0, 0, 0, 2, 1, 0, 0, 0, 0, 0),
]


def bid(h, v, i):
    size, green, (access, pull) = SIZE[v, i], GREEN[i], ACCESS[h, i]
    return {
        1: 0.4 * size - 0.3 * green**2 + 0.1 * green / size + 0.9 * ((v, i) == (2, 2)),
        2: 0.2 * 5**0.5 * size**2 + 0.6 * access + 0.5 * pull * green + 0.35 * ((v, i) == (1, 1)),
        3: 0.7 * green,
    }[h]


def listed(options):
    return [(v, i, 1 + (v == 3), SIZE[v, i]) for v, i in options]


@pytest.fixture
def folder(tmp_path):
    """Writes a mu-Land folder, with some files replaced or, by None, left out."""

    def write(**changes):
        files = {
            "agents": ("H;M;G;U;INCOME", [(h, m, g, 0, x) for h, (m, g, x) in AGENTS.items()]),
            "zones": ("I;GREEN", GREEN.items()),
            "real_estates_zones": ("V;I;M;SIZE", listed(OPTIONS)),
            "agents_zones": ("H;I;ACC;ATT", [(*key, *x) for key, x in ACCESS.items()]),
            "demand": ("H;N", [(1, 60), (2, 40), (3, 20)]),
            "supply": ("V;I;N", [(*key, x) for key, x in STOCK.items()]),
            "bids_adjustments": ("H;V;I;X", [(1, 2, 2, 0.9)]),
            "subsidies": ("H;V;I;X", [(2, 1, 1, 0.35)]),
            "demand_exogenous_cutoff": ("H;V;I;X", [(*key, x) for key, x in CUTOFF.items()]),
            "bids_functions": (";".join("ABCDEFGHIJKLMN"), TERMS),
            "rent_adjustments": ("V;I;X", []),
        }
        (tmp_path / "city/input").mkdir(parents=True, exist_ok=True)
        for name, (header, rows) in files.items():
            if (rows := changes.get(name, rows)) is not None:
                lines = [header, *(";".join(f"{x:.12f}" for x in row) for row in rows)]
                (tmp_path / f"city/input/{name}.csv").write_text("\n".join(lines))
        return tmp_path / "city"

    return write


def warned(found, words):
    return any(words in warning for warning in found.warnings)


def test_the_equilibrium_is_mu_lands_auction_once_each_level_is_added(folder):
    found = rb.import_muland(folder())
    result, demand = found.solve("newton"), {1: 60, 2: 40, 3: 20}
    assert not found.warnings
    for v, i in OPTIONS:
        odds = {
            h: demand[h]
            * CUTOFF[h, v, i]
            * np.exp(bid(h, v, i) + result.levels[str(h)])
            * (market == 1 + (v == 3))
            for h, (market, _, _) in AGENTS.items()
        }
        for h in AGENTS:
            assert result.location[str(h), str(i), str(v)] == approx(
                STOCK[v, i] * odds[h] / sum(odds.values())
            )


def test_terms_of_places_become_tastes_and_subsidies_stay_subsidies(folder):
    tables = rb.import_muland(folder() / "input").market.tables
    tastes = tables["tastes"].set_index("agent")
    assert list(tastes) == ["SIZE", "SIZE^2", "GREEN^2", "GREEN*SIZE^-1", "GREEN"]
    assert tastes.loc["2", "SIZE^2"] == approx(0.2 * 5**0.5)
    assert tables["subsidies"].to_numpy().tolist() == [["2", "1", "1", 0.35]]


def bids_of_first(found, options):
    return [data_of(found.market).bids[i - 1, v - 1, 0] for v, i in options]


@pytest.mark.parametrize(("zones_by", "zones"), [("key", [1, 2, 1, 2]), ("position", [1, 1, 1, 2])])
def test_options_sorted_by_type_take_the_zones_that_are_asked_for(folder, zones_by, zones):
    terms = [(1, 1, 1, 2, 0, 0, 0, 2, 1, *[0] * 5), (1, 1, 1, 3, 0, 0, 3, 0, 1, *[0] * 5)]
    plain = {"bids_adjustments": None, "demand_exogenous_cutoff": None}
    source = folder(real_estates_zones=listed(sorted(OPTIONS)), bids_functions=terms, **plain)
    found = bids_of_first(rb.import_muland(source, zones_by=zones_by), sorted(OPTIONS)[:4])
    assert found == approx([2 * GREEN[i] + 3 * ACCESS[1, i][0] for i in zones])


def test_zones_with_unequally_many_options_can_only_match_by_key(folder):
    source = folder(real_estates_zones=listed(OPTIONS[:-1]), supply=[(*key, 20) for key in OPTIONS[:-1]])
    for zones_by in None, "position":
        with pytest.raises(rb.InputError, match=r"--zones-by key for those of each option's own zone\.$"):
            rb.import_muland(source, zones_by=zones_by)
    assert bids_of_first(rb.import_muland(source, zones_by="key"), [(2, 2)]) == approx([bid(1, 2, 2)])


def test_a_subsidy_for_no_option_is_pointed_out(folder):
    source = folder(real_estates_zones=listed(OPTIONS[1:]), supply=[(*key, 20) for key in OPTIONS[1:]])
    assert warned(rb.import_muland(source, zones_by="key"), "subsidies.csv: no option exists for 1 value")


def test_the_order_of_options_is_free_if_no_term_reads_a_zone(folder):
    source = folder(real_estates_zones=listed(sorted(OPTIONS)), bids_functions=TERMS[:1])
    assert bids_of_first(rb.import_muland(source), [(2, 1)]) == approx([0.4 * SIZE[2, 1]])


def test_a_variable_that_is_not_selected_is_one(folder):
    only_y, neither = (1, 1, 1, 3, *[0] * 8, 2, 2), (1, 1, 1, 0.5, *[0] * 10)
    found = rb.import_muland(folder(bids_functions=[only_y, neither]))
    assert bids_of_first(found, [(1, 1)]) == approx([3 * GREEN[1] ** 2 + 0.5])


def test_rows_match_by_key_with_a_warning_where_position_would_differ(folder):
    expected = rb.import_muland(folder()).solve("newton")
    found = rb.import_muland(
        folder(supply=sorted((*key, x) for key, x in STOCK.items()), demand=[(2, 40), (1, 60), (3, 20)])
    )
    assert found.solve("newton").distance(expected) < 1e-12
    assert warned(found, "4 of 6 options the wrong supply")
    assert warned(found, "2 of 3 agents the wrong demand")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bids_functions": [*TERMS, (2, 9, *TERMS[0][2:])]}, "1 of 8 bid terms match no agent"),
        ({"rent_adjustments": [(1, 1, 3)]}, "rent_adjustments.csv: not carried over"),
        ({"demand_exogenous_cutoff": None}, "every agent may bid"),
        ({"demand_exogenous_cutoff": [(*key, 1) for key in list(CUTOFF)[1:]]}, "no row for 1 bid: barred"),
        ({"agents": [(h, m, g, 0, x) for h, (m, g, x) in AGENTS.items()][::-1]}, "does not number its rows"),
    ],
)
def test_what_is_lost_or_assumed_gives_a_warning(folder, changes, words):
    assert warned(rb.import_muland(folder(**changes)), words)


@pytest.mark.parametrize(
    ("count", "options", "outcome", "units", "vacant"),
    [
        (60 + 5e-9, {}, "equal", 120, 0),
        (60.001, {}, "stock scaled", 120.001, 0),
        (70, {}, "builds", 130, 0),
        (50, {}, "vacancies", 120, 10),
        (50, {"scale_stock": True}, "stock scaled", 110, 0),
    ],
)
def test_stock_that_differs_from_demand_is_handled_openly(folder, count, options, outcome, units, vacant):
    found = rb.import_muland(folder(demand=[(1, count), (2, 40), (3, 20)]), **options)
    result = found.solve("newton")
    assert found.markets["outcome"].tolist() == [outcome, "equal"]
    assert len(found.warnings) == (outcome != "equal")
    assert [result.units.sum().sum(), result.vacant.sum().sum()] == approx([units, vacant], abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand": None}, "demand.csv is missing"),
        ({"demand": [(1, 60), (2, 40)]}, "agent 3 has no row"),
        ({"demand": [(1, 60), (1, 40)]}, "line 3: an earlier row has this agent"),
        ({"supply": [(1, 7, 10)]}, "line 2: no zone 7 in zones.csv"),
        ({"supply": [(1, 1, 10)]}, "zone 1, type 2 has no row"),
        ({"subsidies": [(1.5, 1, 1, 1)]}, "whole number"),
        ({"demand_exogenous_cutoff": [(1, 1, 1, 2)]}, "line 2: X is 2"),
        ({"agents_zones": None}, "line 6: the term needs agents_zones.csv"),
        (
            {"zones": [(1, 0), (2, 1)], "bids_functions": [(1, 1, 1, 1, 0, 0, 0, 2, -1, *[0] * 5)]},
            "no finite",
        ),
        ({"bids_functions": [(1, 1, 1, 1, 0, 9, 0, 0, 1, *[0] * 5)]}, "selects column 9"),
        ({"bids_functions": [(1, 1, 1, 1, 0, 0, 0, 0, 2, *[0] * 5)]}, "line 2: X has an exponent but no"),
        ({"real_estates_zones": listed(OPTIONS[1:])}, "line 2: real_estates_zones.csv does not list"),
        ({"real_estates_zones": listed(sorted(OPTIONS))}, "--zones-by key .* or --zones-by position"),
        ({"zones": list(GREEN.items())[::-1]}, "not in the order of zones.csv"),
    ],
)
def test_bad_input_is_explained(folder, changes, message):
    with pytest.raises(rb.InputError, match=message):
        rb.import_muland(folder(**changes))


def test_decimal_commas_are_read_on_request(folder):
    source = folder()
    expected = rb.import_muland(source).solve("newton")
    for file in source.glob("input/*"):
        file.write_text(file.read_text().replace(".", ","))
    with pytest.raises(rb.InputError, match="--decimal"):
        rb.import_muland(source)
    assert rb.import_muland(source, decimal=",").solve("newton").distance(expected) < 1e-12


def test_the_command_writes_a_model_and_never_overwrites_its_input(folder, tmp_path, capsys):
    source, out = folder(), tmp_path / "model"
    assert main(["import-muland", str(source), "--out", str(out)]) == 0
    assert capsys.readouterr().out.startswith("Imported 3 clusters, 6 options in 2 zones and 7 bid terms")
    assert rb.load(out).solve("newton").distance(rb.import_muland(source).solve("newton")) < 1e-12
    assert main(["import-muland", str(source), "--out", str(source / "input")]) == 2


def test_the_cleared_demo_matches_mu_lands_own_output_to_six_digits(shared):
    demo = shared / "data/muland-demo-cleared"
    theirs = pd.read_csv(demo / "output/location.csv", sep=";", index_col=[0, 1]).rename(index=str)
    ours = rb.import_muland(demo).solve("newton").location.unstack("agent").swaplevel()
    assert ours.loc[theirs.index].to_numpy() == approx(theirs.to_numpy(), rel=6e-6)


def test_the_published_demo_imports_with_its_warnings_and_clears_both_markets(shared):
    found = rb.import_muland(shared / "data/muland-demo")
    assert warned(found, "248 of 288 options")
    assert warned(found, "18 of 36 bid terms")
    demand = pd.read_csv(shared / "data/muland-demo/input/demand.csv", sep=";").iloc[:, 1]
    assert found.solve().location.groupby("agent").sum().to_numpy() == approx(demand.to_numpy())


def test_numbers_that_look_like_codes_are_imported_as_mu_land_reads_them(folder):
    source = folder(demand=[(1, 9999), (2, 40), (3, 20)], subsidies=[(2, 1, 1, -999)])
    data = data_of(rb.import_muland(source).market)
    assert (data.counts[0], data.subsidies.min()) == (9999, -999)

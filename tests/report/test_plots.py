"""What is drawn is what the result holds."""

import re
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.core import Run
from rbsm_opt.land import LandResult, synthetic_city
from rbsm_opt.report import rows as charts
from rbsm_opt.studies.compare import comparison
from tests.report.pages import Page, in_a_row
from tests.toy import ToyResult

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a plot that fails only warns


def rows(axes):
    return [text.get_text() for text in axes.get_yticklabels()]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def lengths(bars):
    return [path.vertices[1, 0] - path.vertices[0, 0] for path in bars.get_paths()]


def bars(figure):
    return dict(zip(rows(figure.axes[0]), lengths(figure.axes[0].collections[0]), strict=True))


def mapped(axes):
    return axes.collections[0].get_array().tolist()


def drawn(result, **options):
    """The figures, once it is clear that the page holds them all."""
    figures = report.figures(result, **options)
    stills = [name for name in figures if name.startswith("map")]  # for which the page has one map
    page, unpaged = Page(report.html(result, **options)), isinstance(result, LandResult)  # its convergence
    assert page.count("figure") == len(figures) - len(stills) - (unpaged and "convergence" in figures)
    assert ("Map" in page.texts["h2"]) == bool(stills)
    return figures


def test_a_citys_plots_show_its_locations_rents_and_binding_limits(prototype):
    figures = drawn(prototype)
    assert list(figures) == ["location", "rents", "shadow_prices", "convergence", "map"]

    axes, people = figures["location"].axes[0], prototype.location.groupby(["agent", "zone"]).sum()
    for agent, layer in zip(legend(figures["location"]), axes.collections, strict=True):
        assert lengths(layer) == approx(people[agent][rows(axes)].tolist())

    axes = figures["rents"].axes[0]
    for kind, line in zip(legend(figures["rents"]), axes.lines, strict=True):
        assert line.get_xdata() == approx(prototype.rents.loc[rows(axes), kind].to_numpy())

    binding = {", ".join(key): price for key, price in prototype.shadow_prices.items() if price > 0}
    assert bars(figures["shadow_prices"]) == approx(binding)


def test_the_pages_bars_end_where_its_axis_says():
    page = Page(charts.bars(pd.Series({"a": -30.0, "b": 120.0, "c": 7.0}), "Gain").html("Gains"))
    places = [
        (tag, re.findall(r"[\d.]+(?=%)", own["style"]))
        for tag, own in page.tags
        if "left" in own.get("style", "")
    ]
    ticks = [float(text) for text in page.texts["span"][6:-1]]
    at = [float(found[0]) for _, found in places[-len(ticks) :]]
    ends = [float(found[n]) for tag, found in places if tag == "i" for n in (0, 2)]
    assert np.polyval(np.polyfit(at, ticks, 1), ends) == approx([-30, 0, 0, 120, 0, 7], abs=0.05)


def test_a_limit_without_room_is_mentioned_and_not_drawn(prototype):
    result = prototype.market.with_limit("dwellings", "centre", 0).solve()
    page = Page(report.html(result))
    assert any("1 limit with no room" in text for text in page.texts["p"])
    assert "dwellings, centre" not in page.texts["span"]


def test_a_city_of_one_zone_and_one_cluster_is_drawn():
    figures = drawn(synthetic_city(1, 1, 1).solve("newton"), shapes=in_a_row(["z1"]))
    assert bars(figures["location"]) == approx({"z1": synthetic_city(1, 1, 1).tables["agents"]["count"][0]})


def test_santiagos_size_gives_a_small_page_that_admits_what_it_leaves_out():
    result = synthetic_city(65, 12, 404).solve("newton")
    page = Page(report.html(result, shapes=in_a_row(result.rents.index)))
    captions = " ".join(page.texts["p"])
    assert len(page.source.encode()) < 1_000_000
    assert "The 65 clusters are grouped by income" in captions
    assert f"12 of {(result.shadow_prices > 0).sum()}, the highest" in captions
    assert ", ".join(result.shadow_prices.idxmax()) in page.texts["span"]
    assert set(result.rents.index) <= set(page.texts["td"])


def test_many_clusters_without_incomes_are_the_largest_and_the_rest():
    result = rb.LandMarket(
        agents=pd.DataFrame({"agent": list("abcdefghij"), "count": range(10)}),
        zones=pd.DataFrame({"zone": ["only"]}),
        types=pd.DataFrame({"type": ["flat"]}),
    ).solve("newton")
    figure = report.figures(result)["location"]
    assert legend(figure) == [*"jihgfe", "4 others"]
    assert [lengths(layer)[0] for layer in figure.axes[0].collections] == approx([9, 8, 7, 6, 5, 4, 6])


def test_several_equilibria_stand_side_by_side(prototype, models):
    tastes = prototype.market.tables["tastes"]
    found = prototype.market.replace(tastes=tastes.assign(mean_income=8 * tastes["mean_income"])).equilibria(
        4
    )
    panels = drawn(found, shapes=models / "prototype")["location"].axes
    assert len(panels) == len(found) > 1
    for axes, result in zip(panels, found, strict=True):
        assert lengths(axes.collections[0]) == approx(
            result.location["rich"].groupby("zone", sort=False).sum().tolist()
        )


def test_price_ranges_run_from_the_minimum_to_the_maximum(models):
    market = rb.load(models / "sea-view")
    result = market.solve()
    assert bars(drawn(result)["prices"]) == approx(result.prices.eval("max_price - min_price").to_dict())
    assert list(drawn(market.solve(prices="max"))) == ["prices", "chains_max"]


def test_among_many_goods_the_longest_chain_is_drawn_with_those_who_set_each_price():
    buyers, goods = [f"b{n}" for n in range(61)], [f"g{n}" for n in range(60)]
    values = pd.MultiIndex.from_product([buyers, goods], names=["buyer", "good"]).to_frame(index=False)
    result = rb.AssignmentMarket(
        buyers=pd.DataFrame({"buyer": buyers}),
        goods=pd.DataFrame({"good": goods}),
        values=values.assign(value=np.random.default_rng(1).random(len(values))),
        utility={"form": "linear"},
    ).solve()
    figures = drawn(result)
    axes, chains = figures["chains_min"].axes[0], result.chains.loc["min"]
    longest = nx.dag_longest_path_length(result.forest("min"))
    shown = rows(axes)[1 : longest + 1]
    assert chains.loc[shown, "depth"].tolist() == list(range(1, longest + 1))
    assert [text.get_text() for text in axes.texts[1 : longest + 1]] == chains.loc[shown, "set_by"].tolist()
    assert sorted(figures["prices"].axes[0].lines[0].get_ydata()) == approx(
        sorted(result.prices["min_price"])
    )


def test_a_fit_sets_its_rents_and_the_benchmarks_against_the_listings(models):
    estimate = rb.load(models / "tokyo").fit(starts=1)
    ours, linear, log_linear, _ = drawn(estimate)["fit"].axes[0].lines
    assert ours.get_xdata() == approx(estimate.market.categories["mean"].to_numpy())
    assert ours.get_ydata() == approx(estimate.equilibrium.rents.to_numpy())
    assert linear.get_ydata() == approx(estimate.regression.rents.to_numpy())
    assert log_linear.get_ydata() == approx(estimate.log_regression.rents.to_numpy())


def test_a_rental_market_without_listings_has_no_fit_to_draw(models):
    tokyo = rb.load(models / "tokyo")
    result = tokyo.replace(categories=tokyo.tables["categories"].drop(columns=["mean", "sd"])).solve()
    assert list(drawn(result)) == ["prices", "occupancy"]


def test_a_comparison_draws_each_formulation_that_solved_and_says_why_another_failed(prototype):
    result = comparison(prototype.market, ["newton", "clearing", "fixed-point"], max_iterations=12)
    figure = report.figures(result)["convergence"]
    assert legend(figure) == ["newton", "clearing"]
    history = np.maximum(result.results["clearing"].run.history, 1e-16)
    assert figure.axes[0].lines[1].get_ydata() == approx(history, rel=1e-9, abs=0)
    page = Page(report.html(result))
    assert any(text.startswith("fixed-point failed") for text in page.texts["p"])
    assert page.texts["b"][0] == "prototype"


def test_the_gains_of_winners_and_losers_add_up_to_that_in_welfare():
    policy = {"maximize": "welfare", "subsidy": [{"by": ["zone"], "bounds": [0.1, 0.5]}]}
    best = rb.optimize(synthetic_city(20, 1, 2), policy, starts=1)
    gains = bars(drawn(best)["incidence"])
    assert gains["public purse"] == approx(-best.outcomes.loc["outlay", "change"])
    assert "4 other clusters" in gains
    assert sum(gains.values()) == approx(best.optimum.welfare - best.baseline.welfare, abs=1e-4)


def test_a_calibration_sets_the_models_counts_against_the_observed(prototype, models, tmp_path):
    noisy = np.random.default_rng(0).poisson(prototype.location * 30) / 30
    prototype.location.reset_index().assign(count=noisy).to_csv(tmp_path / "location.csv", index=False)
    result = rb.calibrate(prototype.market.replace(regulations=None), tmp_path)
    figures = drawn(result, shapes=models / "prototype")
    (axes,) = figures["fit"].axes  # no rents were observed
    assert axes.lines[0].get_xdata() == approx(result.location["observed"].to_numpy())
    assert axes.lines[0].get_ydata() == approx(result.location["fitted"].to_numpy())
    assert "map" in figures


def test_a_forecast_maps_the_change_from_its_first_period_to_its_last(path, models):
    units = path.units.sum(axis=1)
    figures = drawn(path, shapes=models / "prototype")
    assert mapped(figures["map"].axes[0]) == approx((units[2040] - units[2025]).tolist(), abs=1e-6)
    assert figures["households"].axes[0].lines[-1].get_ydata() == approx(
        path.households["count"].xs("poor", level="agent").to_numpy()
    )


def test_a_sweep_draws_each_measure_along_its_axis_of_numbers(prototype, models):
    with ThreadPoolExecutor(1) as executor:
        plan = models / "prototype/scenarios/zoning.toml"
        result = rb.sweep(prototype.market, plan, executor=executor, formulation="newton")
    figures = drawn(result)
    assert "mean_rent" not in figures  # it is fixed
    for name, line in zip(legend(figures["welfare"]), figures["welfare"].axes[0].lines, strict=True):
        table = result.table[result.table["name"] == name]
        assert line.get_xydata() == approx(table[["central_land", "welfare"]].to_numpy())


def test_an_error_that_falls_little_is_drawn_between_round_numbers():
    result = ToyResult("north", 3.0, Run("exact", "toy", 2, 1.0, history=(0.03, 0.025, 0.02)), {})
    axes = report.figures(result)["convergence"].axes[0]
    low, high = axes.get_ylim()
    ticks = [text.get_text() for text in axes.get_yticklabels() if low <= text.get_position()[1] <= high]
    assert ticks == ["0.02", "0.022", "0.024", "0.026", "0.028", "0.03"]


def test_rival_estimates_are_drawn_by_their_loss_above_the_least(models):
    result = comparison(rb.load(models / "tokyo"))
    ipopt, grid = (np.array(result.results[name].run.history) for name in ("ipopt", "grid"))
    line = report.figures(result)["convergence"].axes[0].lines[-1]
    assert line.get_ydata() == approx(grid - min(ipopt.min(), grid.min()), abs=1e-15)

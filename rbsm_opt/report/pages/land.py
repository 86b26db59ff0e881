"""The pages of a land market: an equilibrium, several side by side, and an appraisal.

Their plots are `Rows`, so that matplotlib is imported only for a map or for roads.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.core import Result, Run, units_of
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.report import atlas
from rbsm_opt.report.atlas import (
    CAPTION,
    CHANGE,
    LEVEL,
    Atlas,
    Choice,
    changes,
    layers_of,
    named,
    without_noise,
)
from rbsm_opt.report.labels import PRESENT_VALUES, Measure, joined, number, of_all, stated, worded
from rbsm_opt.report.page import ROWS, Page, Parts, Plot, Table, check
from rbsm_opt.report.rows import (
    COLOURS,
    GREY,
    MARKERS,
    SKY,
    Marks,
    Rows,
    bars,
    dots,
    largest,
    stacked,
)
from rbsm_opt.scenarios.markets import groups_of
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.appraisal import Appraisal
    from rbsm_opt.forecasting import Forecast
    from rbsm_opt.land import Equilibria, LandMarket, LandResult

FLOOR = 1e-16  # where an error of 0 is drawn
MOST_CLUSTERS = 7  # that colours can tell apart
MOST_SUBMARKETS = 3  # that get plots of their own
INCOMES = "#471365", "#38598c", "#21918c", "#52c569", "#dfe318"  # the colours of its bands, rising
POINTS = "A change in a percentage is in points."
OWN_HOMES = "Benefit leaves out any change in the value of a home that its occupier owns."
PANELS = 4  # of equilibria
CASES = Choice("base", "Baseline"), Choice("", "With the change")


# Who lives where


class Groups(NamedTuple):
    """Clusters, few enough to colour."""

    names: pd.Series  # each cluster's group, as a category
    colours: Any
    caption: str = ""
    title: str = ""  # of the legend

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The sums of a table that has a column for each cluster."""
        return table[self.names.index].T.groupby(self.names, observed=False).sum().T


def grouped(counts: pd.Series, market: LandMarket) -> Groups:
    """The clusters themselves; or if they are many, bands of income, or else the largest and the rest."""
    names = counts.index.to_series().map(lambda cluster: market.units.name("agent", cluster))
    if len(counts) <= MOST_CLUSTERS:
        return Groups(names.astype(pd.CategoricalDtype(names.unique())), COLOURS)
    income = pd.Series(market.incomes, counts.index, float) * market.units.scale
    if income.notna().all() and income.nunique() > 1:
        caption = f" The {len(counts):,} clusters are grouped by income."
        return Groups(_bands(income, counts, 5), INCOMES, caption, Measure("income", market.units).stated)
    top = names[counts.nlargest(MOST_CLUSTERS - 1).index].unique()
    names = names.where(names.isin(top), rest := f"{len(counts) - len(top):,} others")
    caption = f" The {len(top)} largest of {len(counts):,} clusters are named."
    return Groups(names.astype(pd.CategoricalDtype([*top, rest])), [*COLOURS[: len(top)], GREY], caption)


def _bands(values: pd.Series, counts: pd.Series, most: int) -> pd.Series:
    """The range that each value lies in, as a category. They rise, and have about as many agents each."""
    sizes = counts[counts > 0].groupby(values).sum()
    bands = values.map((sizes.cumsum() - sizes / 2) / sizes.sum() * most // 1)  # by each value's middle agent
    ends = values.groupby(bands).agg(["min", "max"]).map(number)
    names = ends["min"].where(ends["min"] == ends["max"], ends["min"] + " to " + ends["max"])
    return bands.map(names).astype(pd.CategoricalDtype(names.unique()))


def locations(results: Mapping[str, LandResult], note: str = "") -> Parts:
    """For each submarket, a panel for each result by its title. Zones, groups and colours follow the first.

    Where zones are too many to name, they are grouped by rent; and in one city, by county and the like too.
    """
    first, people = next(iter(results.values())), {key: atlas.residents(one) for key, one in results.items()}
    zones = first.market.units.named(groups_of(first.market).assign(zone=first.market.zone_labels))
    for part in atlas.submarkets_in(first)[:MOST_SUBMARKETS]:
        groups = grouped(first.counts[part.clusters], first.market)
        (measure, agents), *_, (rent, rents) = part.totals().set_axis(zones.index).items()
        areas = {"": zones["zone"].rename("")}
        if len(zones) > ROWS:
            areas, measure = {"": _bands(rents, agents, 10).rename(str(rent))}, f"{measure}, %"
        if len(zones) > ROWS and len(results) == 1:
            areas |= {f" by {key}": cells for key, cells in zones.items() if cells.nunique() <= ROWS}
        for by, cells in areas.items() if len(zones) <= ROWS or len(part.clusters) > 1 else ():
            panels = {key: stacked(_mix(groups.of(x), cells), groups.colours) for key, x in people.items()}
            chart = Rows(panels, str(measure), legend=groups.title, side=str(cells.name))
            title = f"Who {'is' if part.key else 'lives'} where{by}{part.title}"
            yield Plot(f"location{by}{part.key}", title, groups.caption + note, chart)


def _mix(people: pd.DataFrame, areas: pd.Series) -> pd.DataFrame:
    """Few zones keep their counts. Many are added up by area, and become percentages."""
    sums = people.groupby(areas, sort=areas.dtype == "category").sum()
    return sums if len(people) <= ROWS else 100 * sums.div(sums.sum(axis=1), axis=0).fillna(0.0)


# An equilibrium, and several


def who_lives_where(result: LandResult) -> Parts:
    return locations({"": result})


def rents(result: LandResult) -> Parts:
    units, table = result.market.units, without_noise(result.rents, 1 / result.market.mu)
    common = largest(result.units.sum()[table.notna().any()]).index
    shown = units.named(table[common].rename_axis(columns="type")) * units.scale
    measure = joined(", ", "Rent", units.heading, "relative to a mean of 0" if result.relative_rents else "")
    if len(table) <= ROWS and len(common) < len(MARKERS):
        yield Plot("rents", "Rents", "The rent of each type in each zone.", dots(shown, measure))
        return
    spans = Marks(shown.max(), shown.min(), SKY, 0.15), Marks(shown.quantile(0.75), shown.quantile(0.25), SKY)
    caption = f"The spread of each type's rent over {counted(len(table), 'zone')}. The middle half is thick."
    caption += of_all(len(common), table.notna().any().sum(), "the commonest types")
    yield Plot("rents", "Rents", caption, dots(shown.median().to_frame("median"), measure, *spans))


def shadow_prices(result: LandResult) -> Parts:
    title, prices = next(stated(result.shadow_prices.to_frame(), result.market.units).items())
    if len(binding := prices[(prices > 0) & np.isfinite(prices)]):
        top = binding.nlargest(12)
        top.index = [(name, joined(", ", *area) or "whole city") for name, *area in top.index]
        caption = "What room for one more would be worth, under each limit that holds building back."
        caption += of_all(len(top), len(binding), "the highest")
        if closed := np.isinf(prices).sum():
            caption += f" Not drawn: {counted(closed, 'limit')} with no room at all."
        yield Plot("shadow_prices", "Shadow prices", caption, bars(top, str(title)))


def totals(result: LandResult | Forecast) -> Parts:
    """For each group of zones. A forecast's first and last periods stand side by side."""
    for (key, areas), part in product(groups_of(result.market).items(), atlas.submarkets_in(result)):
        years = (table := part.totals(areas)).index.unique("period")[[0, -1]]
        ends = {joined(": ", year, title): table.loc[year, title] for title in table for year in years}
        yield Table(f"Totals by {key}{part.title}", pd.DataFrame(ends))


def rent_burden(result: LandResult) -> Parts:
    if result.market.incomes is not None and not result.relative_rents:
        table = result.rent_burden.dropna(subset="burden").sort_values("burden", ascending=False)
        caption = "By falling burden: the mean rent less subsidy, as a share of income."
        yield Table("Rent burden", stated(table, result.market.units).rename_axis("who"), caption)


def regulations(result: LandResult) -> Parts:
    if len(table := result.regulation_costs):
        table.insert(0, "limits", result.regulations.groupby("regulation").size())
        caption = "Scarcity rent is what the room under the limits is worth: shadow prices times new use."
        yield Table("Regulations", stated(table, result.market.units), caption)


def congestion(result: Any) -> Parts:
    """Under a policy, what is left."""
    if roads := Roads.of((solved := getattr(result, "optimum", result)).city.data):
        from rbsm_opt.report.charts import styled
        from rbsm_opt.report.roads import traffic

        with styled():
            yield from traffic(solved, roads)


EQUILIBRIUM = totals, who_lives_where, rents, shadow_prices, rent_burden, regulations, congestion, check


def equilibrium_atlas(result: LandResult) -> Atlas:
    layers = layers_of(atlas.of_results(result)[0])
    caption = CAPTION + (" Rents are relative, with a mean of 0." if result.relative_rents else "")
    still = named(layers, "rent")[:MOST_SUBMARKETS] + named(layers, "income", "agents")[:1]
    listed = [layer for layer in layers if layer.measure.heading in ("", "Attributes")]
    return Atlas(layers, layers[0], caption, {"map": still}, ("Zones", listed))


def equilibria(found: Equilibria) -> Parts:
    table = stated(found.table.drop(columns="stable"), found[0].market.units).join(found.table["stable"])
    yield Table("Equilibria", table, "By falling welfare. Distance is from the first.")
    shown = {f"Equilibrium {n}": result for n, result in enumerate(found.results[:PANELS], 1)}
    yield from locations(shown, of_all(len(shown), len(found), "the best"))


def equilibria_atlas(found: Equilibria) -> Atlas:
    cases, layers = atlas.of_results(*found.results), []
    difference = Choice(CHANGE, "Difference from the first")
    for n, figures in enumerate(cases, 1):
        layers += layers_of(figures, LEVEL, n, f"Equilibrium {n}")
        layers += layers_of(changes(cases[0], figures), difference, n, f"Equilibrium {n}") if n > 1 else []
    rents = [layer for layer in layers if layer.scale == layers[0].scale]
    return Atlas(layers, layers[0], CAPTION, {"map": rents[:PANELS]}, periods="Equilibrium")


# An appraisal, alone or as part of a policy's result


def appraisal(result: Any) -> Parts:
    """Each submarket has tables of its own, under its own nouns."""
    found = getattr(result, "appraisal", result).whole_path
    overall, units = found.rounded(found.overall), units_of(found)
    forms = PRESENT_VALUES if found.span else {}
    overall.loc[("", "welfare"), ["base", "changed"]] = np.nan  # only its change means anything
    for name in overall.index.unique("submarket"):
        table = worded(stated(overall.loc[name].dropna(how="all").T, units, name, forms).T)
        caption = f"{POINTS} {OWN_HOMES}" if name else f"Welfare is the gain to everyone together. {POINTS}"
        yield Table(f"Appraisal: {units.name('submarket', name) or 'whole city'}", table, caption)
    for group in (group for group in found.groups if group != "zone"):
        wide = found.rounded(found.by(group))["change"].unstack("measure", sort=False)
        by = "group" if group == "agent" else group
        if group == "agent":
            wide = wide.set_index([[units.submarket([who]) for who in wide.index], wide.index])
        for name, rows in wide.groupby(level=0, sort=False):
            table = stated(rows.droplevel(0).loc[:, rows.any()], units, name, forms)
            title = joined(": ", f"Changes by {by}", units.name("submarket", name))
            yield Table(title, table.rename_axis(by), POINTS)


def winners_and_losers(result: Any) -> Parts:
    found = getattr(result, "appraisal", result).whole_path
    if (table := found.incidence.dropna(subset="gain").set_index(["party", "agent"])).empty:
        return
    table[table["gain"].abs() <= found.noise] *= 0
    table = stated(table, units_of(found), "", PRESENT_VALUES if found.span else {})
    labels = [who if party == "cluster" else joined(": ", party, who) for party, who in table.index]
    gains, is_cluster = table.iloc[:, 0].set_axis(labels), table.index.get_level_values("agent") != ""
    clusters = largest(gains[is_cluster], 16).sort_values(ascending=False)
    if hidden := is_cluster.sum() - len(clusters):
        clusters[counted(hidden, "other cluster")] = gains[is_cluster].sum() - clusters.sum()
    chart = bars(pd.concat([clusters, gains[~is_cluster]]), table.columns[0])
    assumed = f", and assume that {result.rent_level}" if hasattr(result, "rent_level") else ""
    caption = f"The gains and losses add up to the change in welfare{assumed}."
    caption = caption if "public purse" in gains else "Of clusters alone."
    yield Plot("incidence", "Winners and losers", caption, chart)
    yield Table("Gains, in all and for each", table.set_axis(pd.Index(labels, name="who"))[is_cluster])


def appraisal_atlas(found: Appraisal, views: Any = CASES, solved: Any = (None, None)) -> Atlas:
    """Both cases and their difference. The results that were `solved` add attributes and shadow prices."""
    layers, stills = [], {}
    for period, before, after, change in atlas.of_appraisal(found, solved):
        last = layers_of(change, Choice(CHANGE, "Change"), period)
        layers += [*layers_of(after, views[1], period), *layers_of(before, views[0], period), *last]
    building = "built" if period is None else "units"  # one period's may only have been brought forward
    for n, agents in enumerate(named(last, "agents")[:MOST_SUBMARKETS]):
        own = [layer for layer in last if layer.measure.of == agents.measure.of]
        of = f": {agents.measure.of}" if n else ""
        stills[f"map{of}"] = named(own, "rent", "agents")
        stills[f"map of building{of}"] = named(own, building, "burden")
        stills[f"map of land values{of}"] = named(own, "land_value")
    caption = f"{CAPTION} A zone's gain is that of those who were there before."
    title = "Changes by zone" if period is None else f"Changes by zone in {period}"
    return Atlas(layers, last[0], caption, stills, (title, [one for one in last if not one.measure.heading]))


# The solvers' progress


def histories(runs: Mapping[str, Run], caption: str, least: float = 0.0) -> Parts:
    """Each solver's error by iteration, above the `least`."""
    from rbsm_opt.report import charts

    if not (runs := {name: run for name, run in runs.items() if len(run.history) > 1}):
        return
    errors = {name: (pd.Series(run.history) - least).clip(FLOOR) for name, run in runs.items()}
    step = "Iteration" if all(len(run.history) >= run.iterations for run in runs.values()) else "Round"
    figure = charts.lines({"": errors}, xlabel=step, ylabel="Error", yscale="log")
    charts.numbered(figure.axes[0].xaxis, whole=True)
    if max(map(len, errors.values())) > 8 * min(map(len, errors.values())) + 40:
        figure.axes[0].set_xscale("symlog")  # or the quick ones would be one upright stroke
    title = "Convergence by formulation" if len(runs) > 1 else "Convergence"
    yield Plot("convergence", title, caption, figure)


def convergence(result: Result) -> Parts:
    return histories({"": result.run}, "The solver's own measure of error. A leap starts another solve.")


PAGES = {
    "LandResult": Page(EQUILIBRIUM, equilibrium_atlas, unpaged=[convergence]),
    "Equilibria": Page([equilibria], equilibria_atlas, lambda found: found[0].market),
    "Appraisal": Page([winners_and_losers, appraisal], appraisal_atlas),
}

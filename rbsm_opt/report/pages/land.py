"""The page of a land market's equilibrium."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.land import LandResult
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import Atlas, layers_of, titled
from rbsm_opt.report.pages import city, contents, zones
from rbsm_opt.report.pages.general import check, convergence, worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import BLUE, INK, MARKERS, SKY
from rbsm_opt.report.text import label, of_all
from rbsm_opt.studies.appraise.measures import submarkets_of
from rbsm_opt.studies.appraise.snapshot import of_result
from rbsm_opt.words import counted

MOST_PRICES = 12
MOST_SUBMARKETS = 3  # that get plots of their own


def atlas(result: LandResult) -> Atlas:
    (figures,) = zones.telling(zones.of_equilibrium(result))
    layers = layers_of(figures)
    still = dict(list(titled(layers, "rent").items())[:3])
    still |= dict(list((titled(layers, "income") or titled(layers, "agents")).items())[:1])
    return Atlas(
        layers,
        layers[0],
        zones.CAPTION + " Rents are relative, with a mean of 0." * result.relative_rents,
        groups=zones.groups_of(result.market),
        stills={"map": still},
        listed=[layer for layer in layers if layer.measure.heading in ("", zones.ATTRIBUTES)],
    )


def who_lives_where(result: LandResult) -> Parts:
    yield from locations({"": result})


def locations(results: Mapping[str, LandResult], note: str = "") -> Parts:
    """A panel for each result, by title. Zones and colours follow the first.

    Where zones are too many to name, they are grouped by rent, and each submarket has a plot of its own.
    """
    first = next(iter(results.values()))
    people = [city.residents(result) for result in results.values()]
    if len(people[0]) <= charts.ROWS:
        figure, caption = _mixes(results, people, "Agents")
        yield Plot("location", "Who lives where", f"Agents in each zone, by cluster.{caption}{note}", figure)
        return
    submarkets = submarkets_of([of_result(first)])
    mixed = [name for name, (_, clusters) in submarkets.items() if len(clusters) > 1] or list(submarkets)[:1]
    for n, name in enumerate(mixed[:MOST_SUBMARKETS]):
        types, clusters = submarkets[name]
        rents = _rounded(first, city.mean_rents(first.rents[types], first.units[types]))
        bands = city.rent_bands(rents, people[0][clusters].sum(axis=1))
        areas = {"": (bands, "Zones are grouped by rent, with about as many agents in each group.")}
        if n == 0 and len(results) == 1:
            labels = zones.groups_of(first.market).items()
            areas |= {str(key): (cells, "") for key, cells in labels if cells.nunique() <= charts.ROWS}
        elif bands.nunique() == 1 and n > 0:
            continue
        for key, (cells, caption) in areas.items():
            sums = [table[clusters].groupby(cells, sort=not key, observed=True).sum() for table in people]
            shares = [100 * table.div(table.sum(axis=1), axis=0).fillna(0.0) for table in sums]
            figure, grouped = _mixes(results, shares, "Share of agents, %", people[0][clusters].sum())
            figure.axes[0].set_ylabel(label(key) or "Zones' mean rent")
            caption += grouped + " The groups are those of the first panel." * (len(results) > 1) + note
            by, where = f" by {key}" * bool(key), f": {name}" * bool(name)
            yield Plot(f"location{by}{where * (n > 0)}", f"Who lives where{by}{where}", caption, figure)


def _mixes(
    results: Mapping[str, LandResult],
    tables: list[pd.DataFrame],
    measure: str,
    counts: pd.Series | None = None,
) -> tuple[Figure, str]:
    """Each table has a column for each cluster."""
    incomes = next(iter(results.values())).market.incomes
    groups = city.groups(tables[0].sum() if counts is None else counts, incomes)
    figure, row = charts.rows(list(tables[0].index), measure, len(tables), 0.25 * (len(tables) > 1))
    for axes, title, table in zip(row, results, tables, strict=True):
        handles = charts.stacked(axes, groups.of(table), groups.colours)
        axes.set_title(title)
    charts.legend(figure, handles, groups.members.columns, groups.title)
    return figure, groups.caption


def rents(result: LandResult) -> Parts:
    table = _rounded(result, result.rents.dropna(axis=1, how="all"))
    measure = "Rent, relative to a mean of 0" if result.relative_rents else "Rent"
    if len(table) <= charts.ROWS and table.shape[1] < len(MARKERS):
        yield Plot("rents", "Rents", "The rent of each type in each zone.", charts.dots(table, measure))
        return
    shown = table[charts.largest(result.units.sum()[table.columns]).index]
    low, lower, median, upper, high = shown.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy()
    figure, (axes,) = charts.rows(list(shown.columns), measure)
    handles = [charts.strips(axes, low, high, SKY, 0.15), charts.strips(axes, lower, upper, BLUE, 0.55)]
    for strip in handles:
        strip.sticky_edges.x.clear()
    marks = axes.plot(median, range(shown.shape[1]), "o", color="white", mec=INK)
    charts.legend(figure, [*handles, *marks], ["all zones", "middle half", "median"])
    caption = f"The spread of each type's rent over {counted(len(table), 'zone')}."
    yield Plot(
        "rents", "Rents", caption + of_all(shown.shape[1], table.shape[1], "the commonest types"), figure
    )


def shadow_prices(result: LandResult) -> Parts:
    prices = result.shadow_prices
    binding, closed = prices[(prices > 0) & np.isfinite(prices)], int(np.isinf(prices).sum())
    if len(binding):
        top = binding.nlargest(MOST_PRICES)
        top.index = [(name, ", ".join(filter(None, area)) or "whole city") for name, *area in top.index]
        caption = "What loosening a binding limit by one would earn." + of_all(
            len(top), len(binding), "the highest"
        )
        caption += f" Not drawn: {counted(closed, 'limit')} with no room at all." * bool(closed)
        yield Plot("shadow_prices", "Shadow prices", caption, charts.bars(top, "Shadow price"))


def groups(result: LandResult) -> Parts:
    for name, table in result.tables().items():
        if name.startswith("totals_by_"):
            keys = list(table.columns[: table.columns.get_loc("agents")])
            yield PageTable(
                f"Totals by {keys[0]}", worded(table.set_index(keys)), "Rent is the mean that agents pay."
            )


def rent_burden(result: LandResult) -> Parts:
    if "rent_burden" in result.tables() and len(table := result.rent_burden.dropna(subset="burden")):
        caption = "By falling burden: the mean rent less subsidy, as a share of income."
        yield PageTable("Rent burden", worded(table.sort_values("burden", ascending=False)), caption)


def regulations(result: LandResult) -> Parts:
    if len(table := result.regulation_costs):
        table.insert(0, "limits", result.regulations.groupby("regulation").size())
        yield PageTable("Regulations", worded(table), "Scarcity rent is shadow prices times new use.")


def _rounded(result: LandResult, rents: city.Values) -> city.Values:
    return city.without_noise(rents, 1 / result.market.mu)


@contents.register
def _(result: LandResult) -> Contents:
    sections = (
        groups,
        who_lives_where,
        rents,
        shadow_prices,
        rent_burden,
        regulations,
        convergence,
        check,
    )
    return Contents(sections, result.market, atlas)

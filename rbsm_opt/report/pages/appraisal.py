"""The page of an appraisal, with whose sections that of a policy ends."""

from typing import Any

import pandas as pd

from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import contents
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.studies.appraise import Appraisal
from rbsm_opt.tables.shapes import Shapes
from rbsm_opt.words import counted

MOST_SUBMARKETS = 3  # that get maps
MAPPED = {
    "map": {"rent": "Change in mean rent", "agents": "Change in agents"},
    "map of building": {"built": "Change in units built", "burden": "Change in rent burden"},
}


def _of(result: Any) -> Appraisal:
    return result if isinstance(result, Appraisal) else result.appraisal


def _latest(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Of forecasts the last period, and a sentence that says so."""
    if "period" not in table.index.names:
        return table, ""
    last = table.index.get_level_values("period")[-1]
    return table.loc[[last]].droplevel("period"), f" In {last}."


def _changes(appraisal: Appraisal, group: str) -> tuple[pd.DataFrame, str]:
    """With a column for each measure."""
    table, when = _latest(appraisal.rounded(appraisal.by(group)))
    wide = table["change"].unstack("measure")
    return wide.reindex(
        index=table.droplevel("measure").index.unique(), columns=table.index.unique("measure")
    ), when


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    unnamed = "submarket" in table.index.names and not any(table.index.unique("submarket"))
    return table.droplevel("submarket") if unnamed else table


def winners_and_losers(result: Any, _: object) -> Parts:
    table = _of(result).incidence
    table, when = _latest(table.set_index("period", append=True).swaplevel() if "period" in table else table)
    table = table.dropna(subset="gain")
    if table.empty:
        return
    gains = pd.Series(table["gain"].to_numpy(), table["agent"].where(table["agent"] != "", table["party"]))
    gains, is_cluster = (
        gains.mask(gains.abs() <= _of(result).noise, 0.0),
        (table["party"] == "cluster").to_numpy(),
    )
    clusters = charts.largest(gains[is_cluster], 16).sort_values(ascending=False)
    rest = {}
    if hidden := is_cluster.sum() - len(clusters):
        rest[counted(hidden, "other cluster")] = gains[is_cluster].sum() - clusters.sum()
    figure = charts.bars(pd.concat([clusters, pd.Series(rest, dtype=float), gains[~is_cluster]]), "Gain")
    assumed = f", and assume that {result.rent_level}" if hasattr(result, "rent_level") else ""
    caption = (
        f"The gains add up to that in welfare{assumed}." if "public purse" in gains else "Of clusters alone."
    )
    yield Plot("incidence", "Winners and losers", caption + when, figure)


def measures(result: Any, _: object) -> Parts:
    appraisal = _of(result)
    table, when = _latest(appraisal.rounded(appraisal.overall))
    yield Table("Appraisal", _shown(table), "Only the change in welfare means anything." + when, most=40)
    for group in (group for group in appraisal.groups if group != "zone"):
        changes, when = _changes(appraisal, group)
        title = "cluster" if group == "agent" else group
        yield Table(
            f"Changes by {title}", _shown(changes), "From the base to the changed case." + when, most=24
        )


def zone_maps(result: Any, shapes: Shapes | None) -> Parts:
    if shapes is None:
        return
    changes, when = _changes(_of(result), "zone")
    for n, submarket in enumerate(changes.index.unique("submarket")[:MOST_SUBMARKETS]):
        rows, where = changes.loc[submarket].dropna(axis=1, how="all"), f": {submarket}" * bool(submarket)
        for name, titles in MAPPED.items():
            if values := {title: rows[measure] for measure, title in titles.items() if measure in rows}:
                caption = "From the base to the changed case: blue is a rise and red a fall." + when
                yield Plot(
                    name + where * (n > 0),
                    name.capitalize() + where,
                    caption,
                    maps(shapes, values, signed=True),
                )


@contents.register
def _(result: Appraisal) -> Contents:
    return Contents((measures, winners_and_losers, zone_maps), result.market)

"""The page of an appraisal, with whose sections that of a policy ends."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from rbsm_opt.land import LandResult
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, Measure, View, changes, layers_of, titled
from rbsm_opt.report.pages import city, contents, zones
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.studies.appraise import Appraisal
from rbsm_opt.studies.appraise.result import pairs_of
from rbsm_opt.words import counted

MOST_SUBMARKETS = 3  # that get still maps
STILLS: dict[str, tuple[str, ...]] = {"map": ("rent", "agents"), "map of building": ("built", "burden")}


def _of(result: Any) -> Appraisal:
    return (result if isinstance(result, Appraisal) else result.appraisal).whole_path


def _changes(appraisal: Appraisal, group: str) -> pd.DataFrame:
    """With a column for each measure."""
    table = appraisal.rounded(appraisal.by(group))
    wide = table["change"].unstack("measure")
    return wide.reindex(
        index=table.droplevel("measure").index.unique(), columns=table.index.unique("measure")
    )


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    unnamed = "submarket" in table.index.names and not any(table.index.unique("submarket"))
    return table.droplevel("submarket") if unnamed else table


def winners_and_losers(result: Any) -> Parts:
    table = _of(result).incidence.dropna(subset="gain")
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
    yield Plot("incidence", "Winners and losers", f"{caption} {_of(result).span}".strip(), figure)


def measures(result: Any) -> Parts:
    appraisal = _of(result)
    caption = f"Only the change in welfare means anything. {appraisal.span}".strip()
    yield PageTable("Appraisal", _shown(appraisal.rounded(appraisal.overall)), caption)
    for group in (group for group in appraisal.groups if group != "zone"):
        title = "cluster" if group == "agent" else group
        yield PageTable(
            f"Changes by {title}", _shown(_changes(appraisal, group)), "From the base to the changed case."
        )


def atlas(appraisal: Appraisal) -> Atlas:
    return compared(appraisal, (View("base", "Base"), View("", "Changed case"), View(CHANGE, "Change")))


def compared(
    appraisal: Appraisal, views: tuple[View, View, View], solved: Sequence[LandResult | None] = (None, None)
) -> Atlas:
    """Both cases and their difference. The results that were `solved` add attributes and shadow prices."""
    layers, (base, changed, change) = [], views
    for period, pair in pairs_of(appraisal).items():
        before, after = zones.telling(*map(zones.of_city, (pair.base, pair.changed), solved))
        gains = pair.base.by_area(pair.base.city.zones.to_numpy(), "zone", pair.gains)
        each = city.without_noise(gains["benefit"] / gains["agents"], pair.gains.abs().max())
        benefits = {
            Measure("benefit", "Benefit of an agent", name): each[name] for name in pair.base.submarkets
        }
        last = layers_of(changes(before, after) | benefits, change, period)
        layers += [*layers_of(after, changed, period), *layers_of(before, base, period), *last]
    stills = {}
    for n, submarket in enumerate(list(pair.base.submarkets)[:MOST_SUBMARKETS]):
        own = [layer for layer in last if layer.measure.of == submarket]
        for name, shown in STILLS.items():
            if period is not None:  # one period's building may only have been brought forward
                shown = tuple("units" if measure == "built" else measure for measure in shown)
            stills[name + f": {submarket}" * (n > 0)] = titled(own, *shown, before="Change in ")
    return Atlas(
        layers,
        last[0],
        f"{zones.CAPTION} A zone's benefit is that of the agents who were there before.",
        groups=zones.groups_of(appraisal.market),
        stills=stills,
        listed=[layer for layer in last if not layer.measure.heading],
        listed_as="Changes by zone" + f" in {period}" * (period is not None),
    )


@contents.register
def _(result: Appraisal) -> Contents:
    return Contents((measures, winners_and_losers), result.market, atlas)

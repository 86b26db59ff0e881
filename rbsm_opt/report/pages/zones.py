"""What the maps of land models show for each zone."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.report.atlas import Figures, Measure, without_noise
from rbsm_opt.report.text import joined

if TYPE_CHECKING:
    from rbsm_opt.appraisal.measures import Measures
    from rbsm_opt.forecasting.period import Period
    from rbsm_opt.land import LandMarket, LandResult

CAPTION = "A rent is the mean that agents pay, and a cluster's share is of its submarket."
TOTALS = "agents", "units", "built", "outlay"
IDLE = "outlay", "built", "vacancy"  # left out where they are all 0


def measures_of(result: LandResult) -> Measures:
    from rbsm_opt.appraisal.measures import Measures, submarkets_of
    from rbsm_opt.appraisal.snapshot import of_result

    return Measures(city := of_result(result), submarkets_of([city]))


def figures(*cases: tuple[Measures, LandResult | Period | None]) -> list[Figures]:
    """Of each city, with the attributes and shadow prices of any result that it came from."""
    found = [dict(_figures(*case)) for case in cases]
    used = {measure for case in found for measure, values in case.items() if values.any()}
    return [{key: case[key] for key in case if key in used or key.name not in IDLE} for case in found]


def _figures(measures: Measures, solved: Any) -> Iterator[tuple[Measure, pd.Series]]:
    """Each submarket apart, then the attributes and limits, then each cluster."""
    city, shares = measures.city, dict[Hashable, pd.Series]()
    table = measures.by_area(city.zones.to_numpy(), "zone")
    residents = pd.DataFrame(city.located.sum(axis=1), city.zones, city.agents)
    incomes = pd.Series(getattr(city.market, "incomes", None), city.agents, float)
    for submarket, (_, clusters) in measures.submarkets.items():
        own, people = table.loc[submarket], residents[clusters.intersection(city.agents, sort=False)]
        earners, units = people.loc[:, incomes > 0], own["agents"] + own["vacant"]
        for name, title, values in (
            ("rent", "Mean rent", without_noise(own["rent"], 1 / city.market.mu if city.market else 0.0)),
            ("agents", "Agents", own["agents"]),
            ("units", "Units", units),
            ("built", "Units built", own["built"]),
            ("vacancy", "Vacancy, %", 100 * own["vacant"] / units),
            ("income", "Mean income", earners @ incomes[earners.columns] / earners.sum(axis=1)),
            ("burden", "Rent burden, %", 100 * own["burden"]),
            ("outlay", "Outlay", own["outlay"]),
        ):
            yield Measure(name, title, submarket, is_total=name in TOTALS), values.astype(float)
        if people.shape[1] > 1:
            shares |= dict((100 * people.div(own["agents"], axis=0)).items())
    if solved is not None:
        for name, values in solved.attributes.items():
            yield Measure("attribute", "Attribute", name, "Attributes"), values
        market = getattr(solved, "model", None) or solved.market  # a period of a forecast has its model
        for name, values in spread(solved.regulations["shadow_price"], market):
            yield Measure("shadow_price", "Shadow price", name, "Regulations"), values
    for cluster, values in shares.items():
        yield Measure("share", "Share, %", str(cluster), "Clusters"), values
    for cluster in shares:
        yield Measure("count", "Number", str(cluster), "Clusters", is_total=True), residents[cluster]


def spread(values: pd.Series, market: LandMarket) -> Iterator[tuple[str, pd.Series]]:
    """Values whose labels name a zone or a group of zones, given to each zone that they cover.

    The other labels, such as a regulation or a type, name the series. A blank label names nothing.
    """
    from rbsm_opt.land.interface import reader_of

    reader, keys = reader_of(market), values.index.to_frame(index=False)
    places = [str(column) for column in keys.columns[1:] if column in reader.tables["zones"]]
    found: dict[tuple[str, tuple[str, ...]], dict[tuple[str, ...], float]] = {}
    for row, value in zip(keys.to_dict("records"), values, strict=True):
        if by := tuple(place for place in places if row[place]):
            name = joined(", ", *(label for column, label in row.items() if column not in places))
            found.setdefault((name, by), {})[tuple(row[place] for place in by)] = value
    for (name, by), cells in found.items():
        zones = zip(*(reader.grouping(place, "zones").cells for place in by), strict=True)
        covered = pd.Series([cells.get(labels, np.nan) for labels in zones], market.zone_labels)
        yield name if by == ("zone",) else f"{name} by {' and '.join(by)}", covered


def groups_of(market: Any) -> pd.DataFrame:
    """Each zone's labels, such as its county, if a land market is known."""
    from rbsm_opt.land.interface import LandMarket, reader_of

    if not isinstance(market, LandMarket):
        return pd.DataFrame()
    reader = reader_of(market)
    columns = [by[0] for by in reader.zone_groups().values()]
    return pd.DataFrame({name: reader.grouping(name, "zones").cells for name in columns}, market.zone_labels)

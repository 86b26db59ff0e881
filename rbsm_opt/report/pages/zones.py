"""What the maps of land models show for each zone."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import reader_of
from rbsm_opt.report.atlas import Figures, Measure
from rbsm_opt.report.pages.city import without_noise
from rbsm_opt.studies.appraise.measures import Measures, submarkets_of
from rbsm_opt.studies.appraise.snapshot import of_result
from rbsm_opt.studies.forecast.period import Period

CAPTION = "A rent is the mean that agents pay, and a cluster's share is of its submarket."
TITLES = {
    "rent": "Mean rent",
    "agents": "Agents",
    "units": "Units",
    "built": "Units built",
    "vacancy": "Vacancy, %",
    "income": "Mean income",
    "burden": "Rent burden, %",
    "outlay": "Outlay",
}
TOTALS = ("agents", "units", "built", "outlay")
ATTRIBUTES, CLUSTERS = "Attributes", "Clusters"


def of_equilibrium(result: LandResult) -> Figures:
    city = of_result(result)
    return of_city(Measures(city, submarkets_of([city])), result)


def of_city(measures: Measures, solved: LandResult | Period | None = None) -> Figures:
    """Each submarket apart, then the attributes and limits of what was `solved`, then each cluster."""
    city = measures.city
    table = measures.by_area(city.zones.to_numpy(), "zone")
    residents = pd.DataFrame(city.located.sum(axis=1), city.zones, city.agents)
    known = None if city.market is None else city.market.incomes
    incomes = pd.Series(np.nan if known is None else known, city.agents)
    figures, shares = {}, dict[Hashable, pd.Series]()
    for submarket, (_, clusters) in measures.submarkets.items():
        own, people = table.loc[submarket], residents[clusters.intersection(city.agents, sort=False)]
        earners, units = people.loc[:, incomes > 0], own["agents"] + own["vacant"]
        columns = {
            "rent": without_noise(own["rent"], 1 / city.market.mu if city.market else 0.0),
            "agents": own["agents"],
            "units": units,
            "built": own["built"],
            "vacancy": 100 * own["vacant"] / units,
            "income": earners @ incomes[earners.columns] / earners.sum(axis=1),
            "burden": 100 * own["burden"],
            "outlay": own["outlay"],
        }
        for name, values in columns.items():
            figures[Measure(name, TITLES[name], submarket, is_total=name in TOTALS)] = values.astype(float)
        if people.shape[1] > 1:
            shares |= dict((100 * people.div(own["agents"], axis=0)).items())
    if solved is not None:
        for attribute, values in solved.attributes.items():
            figures[Measure("attribute", "Attribute", str(attribute), ATTRIBUTES)] = values
        prices = solved.regulations["shadow_price"]
        for name, values in by_zone(prices, solved.model if isinstance(solved, Period) else solved.market):
            figures[Measure("shadow_price", "Shadow price", name, "Regulations")] = values
    for cluster, values in shares.items():
        figures[Measure("share", "Share, %", str(cluster), CLUSTERS)] = values
    for cluster in shares:
        figures[Measure("count", "Number", str(cluster), CLUSTERS, is_total=True)] = residents[cluster]
    return figures


def telling(*cases: Figures) -> list[Figures]:
    """The cases without the outlay, building or vacancy that none of them has."""
    used = {measure for case in cases for measure, values in case.items() if values.any()}
    idle = ("outlay", "built", "vacancy")
    return [{key: case[key] for key in case if key in used or key.name not in idle} for case in cases]


def by_zone(values: pd.Series, market: LandMarket) -> Iterator[tuple[str, pd.Series]]:
    """Values whose labels name a zone or a group of zones, given to each zone that they cover.

    The other labels, such as a regulation or a type, name the series. A blank label names nothing.
    """
    reader, keys = reader_of(market), values.index.to_frame(index=False)
    places = [str(column) for column in keys.columns[1:] if column in reader.tables["zones"]]
    zones = pd.DataFrame(
        {place: reader.grouping(place, "zones").cells for place in places}, market.zone_labels
    )
    found: dict[tuple[str, tuple[str, ...]], dict[tuple[str, ...], float]] = {}
    for row, value in zip(keys.to_dict("records"), values, strict=True):
        if named := tuple(place for place in places if row[place]):
            name = ", ".join(label for column, label in row.items() if label and column not in places)
            found.setdefault((name, named), {})[tuple(row[place] for place in named)] = value
    for (name, named), cells in found.items():
        covered = [
            cells.get(place, np.nan) for place in zones[list(named)].itertuples(index=False, name=None)
        ]
        yield name + f" by {' and '.join(named)}" * (named != ("zone",)), pd.Series(covered, zones.index)


def groups_of(market: LandMarket | None) -> pd.DataFrame:
    """Each zone's labels, such as its county."""
    if market is None:
        return pd.DataFrame()
    reader = reader_of(market)
    columns = [by[0] for by in reader.zone_groups().values()]
    return pd.DataFrame({name: reader.grouping(name, "zones").cells for name in columns}, market.zone_labels)

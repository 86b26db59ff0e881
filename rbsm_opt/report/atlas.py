"""A result's figures by zone. The page's map and tables of zones, still maps and GeoJSON all show these.

A `Layer` has a number for each zone: of one measure, in one view and one period. An `Atlas` holds a result's
layers. The second half of this file computes them for land models. They are an appraisal's measures by zone,
so that a map and a table never differ.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import mapping

from rbsm_opt.appraisal import Appraisal, pairs_of
from rbsm_opt.appraisal.cases import Case, cases_of
from rbsm_opt.appraisal.tables import Submarkets, by_area, submarkets_of
from rbsm_opt.forecasting import Forecast
from rbsm_opt.land import LandResult
from rbsm_opt.land.market import reader_of
from rbsm_opt.report.page import Parts, Table, joined

if TYPE_CHECKING:
    from rbsm_opt.policy import PolicyResult
    from rbsm_opt.tables.shapes import Shapes

CHANGE = "change"  # the name of a view that is a difference
UNPLACED = (
    "The zones' shapes name no coordinate system on the earth, so the GeoJSON keeps their coordinates. "
    "Give the layer its system in your GIS, or set 'crs' under [files.shapes] in model.toml."
)
CAPTION = "A rent is the mean that agents pay, and a cluster's share is of its submarket."
TOTALS = "agents", "units", "built", "outlay", "land_value", "count"  # 0 in a zone that a city lacks
IDLE = "outlay", "built", "vacancy"  # left out where they are all 0


class Measure(NamedTuple):
    """Something that each zone has a number for."""

    name: str  # in GeoJSON: "rent"
    title: str  # "Mean rent"
    of: str = ""  # the submarket, cluster, regulation or instrument
    heading: str = ""  # under which a menu lists it
    signed: bool = False  # whether its colours part at 0

    def __str__(self) -> str:
        return joined(": ", self.title, self.of)


class Choice(NamedTuple):
    """A view, which is one of the cases that a result compares or their difference; or a period."""

    name: str  # in GeoJSON
    title: str  # in the map's menu


LEVEL = Choice("", "Level")
Figures = Mapping[Measure, pd.Series]  # each by zone


@dataclass(frozen=True, eq=False)
class Layer:
    measure: Measure
    values: pd.Series  # by zone
    view: Choice
    period: Choice  # a year, a scenario or an equilibrium

    @property
    def scale(self) -> tuple[Measure, bool]:
        """Layers share their colours if they have the same measure, and both or neither are signed."""
        return self.measure, self.measure.signed or self.view.name == CHANGE


@dataclass(frozen=True, eq=False)
class Atlas:
    layers: Sequence[Layer]
    opening: Layer  # the one that the map shows first
    caption: str
    stills: Mapping[str, Sequence[Layer]]  # the maps of each figure
    listed: tuple[str, Sequence[Layer]] = "", ()  # the title and the layers of the page's tables of zones
    periods: str = "Year"  # what the layers' periods are
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)  # the zones' labels, such as their county

    @property
    def zones(self) -> pd.Index:
        return pd.concat([layer.values for layer in self.layers]).index.unique()


def layers_of(figures: Figures, view: Choice = LEVEL, period: object = None, title: str = "") -> list[Layer]:
    """A measure that no zone has a value for gets none. A period that is no year has a `title`."""
    when = Choice("", "") if period is None else Choice(str(period), title or str(period))
    return [Layer(measure, values, view, when) for measure, values in figures.items() if values.notna().any()]


def named(layers: Sequence[Layer], *names: str) -> list[Layer]:
    """Those of these measures, in this order."""
    return [layer for name in names for layer in layers if layer.measure.name == name]


def without_noise(values: Any, size: Any) -> Any:
    """0 for what is only the solver's rounding, in numbers of this size."""
    return values.mask(values.abs() <= 1e-7 * size, 0.0)


def changes(before: Figures, after: Figures) -> dict[Measure, pd.Series]:
    """Of the measures that both have."""
    found = {}
    for measure in (measure for measure in after if measure in before):
        old, new = before[measure].align(after[measure], fill_value=0.0 if measure.name in TOTALS else None)
        found[measure] = without_noise(new - old, pd.concat([old, new]).abs().replace(np.inf, np.nan).max())
    return found


def zone_tables(atlas: Atlas) -> Parts:
    """The listed layers of each submarket. Attributes go with the first. One of only zeros is left out."""
    title, layers = atlas.listed
    parts: dict[str, dict[str, pd.Series]] = {}
    for measure, values in ((layer.measure, layer.values) for layer in layers):
        submarket = next(iter(parts), "") if measure.heading else measure.of
        parts.setdefault(submarket, {})[str(measure) if measure.heading else measure.title] = values
    for submarket, columns in parts.items():
        if (table := pd.DataFrame(columns).rename_axis("zone")).any(axis=None):
            table = table.sort_values(table.columns[0], ascending=False, kind="stable")
            table = pd.concat([atlas.groups.reindex(table.index), table], axis=1)
            yield Table(joined(": ", title, submarket), table, "A click on a heading sorts by it.")


def feature_collection(atlas: Atlas, shapes: Shapes) -> dict[str, Any]:
    """GeoJSON (RFC 7946) with a feature for each zone, and columns such as `change_rent_homes_2030`."""
    from rbsm_opt.tables.shapes import in_degrees

    names = [joined("_", a.view.name, a.measure.name, a.measure.of, a.period.name) for a in atlas.layers]
    columns = [layer.values.replace([-np.inf, np.inf], np.nan) + 0.0 for layer in atlas.layers]  # never -0.0
    table = pd.concat([atlas.zones.to_frame(), atlas.groups, *columns], axis=1).reindex(atlas.zones)
    table = table.set_axis(_distinct(["zone", *atlas.groups.columns, *names]), axis=1).astype(object)
    if (placed := in_degrees(shapes)) is None:
        warnings.warn(UNPLACED, stacklevel=3)
    areas = {zone: mapping(shapely.orient_polygons(area)) for zone, area in (placed or shapes.areas).items()}
    records = table.where(table.notna(), None).to_dict("records")
    features = [{"type": "Feature", "properties": own, "geometry": areas.get(own["zone"])} for own in records]
    return {"type": "FeatureCollection", "features": features}


def _distinct(names: Iterable[str]) -> list[str]:
    """A GIS takes two columns for one if they differ only in case. The later one gets an underscore."""
    taken: dict[str, str] = {}
    for name in names:
        while name.casefold() in taken:
            name += "_"
        taken[name.casefold()] = name
    return list(taken.values())


# The figures of land models


def of_results(*results: LandResult | Forecast) -> list[Figures]:
    """Of each equilibrium, or of each period of one forecast."""
    cases = [case for result in results for case in cases_of(result)]
    solved = results[0].periods.values() if isinstance(results[0], Forecast) else results
    return _of_cases(cases, solved, submarkets_of(cases))


def of_appraisal(found: Appraisal, solved: Any) -> Iterator[tuple[int | None, Figures, Figures, Figures]]:
    """Each period with its base, its changed case and their difference. The two results may be `solved`."""
    for period, pair in pairs_of(found).items():
        before, after = _of_cases([pair.base, pair.changed], solved, pair.submarkets)
        zones = by_area(pair.base, pair.submarkets, gains=pair.gains)
        each = without_noise(zones["benefit"] / zones["agents"], pair.gains.abs().max())
        benefits = {Measure("benefit", "Benefit of an agent", of): each[of] for of in pair.submarkets}
        alike = {key: values for key, values in before.items() if pair.same_zero or key.name != "rent"}
        yield period, before, after, changes(alike, after) | benefits


def _of_cases(cases: list[Case], solved: Iterable[Any], submarkets: Submarkets) -> list[Figures]:
    """With the attributes and shadow prices of the result or the period that each came from, if any."""
    found = [dict(_figures(case, one, submarkets)) for case, one in zip(cases, solved, strict=True)]
    used = {measure for one in found for measure, values in one.items() if values.any()}
    return [{key: one[key] for key in one if key in used or key.name not in IDLE} for one in found]


def _figures(case: Case, solved: Any, submarkets: Submarkets) -> Iterator[tuple[Measure, pd.Series]]:
    """Each submarket apart, then the attributes and limits, then each cluster."""
    data, table, shares = case.city.data, by_area(case, submarkets), dict[Hashable, pd.Series]()
    residents = pd.DataFrame(case.city.located.sum(axis=1), data.zones, data.agents)
    incomes = pd.Series(getattr(case.market, "incomes", None), data.agents, float)
    for submarket, (_, clusters) in submarkets.items():
        own, people = table.loc[submarket], residents.filter(clusters)
        earners, units = people.loc[:, incomes > 0], own["agents"] + own["vacant"]
        for name, title, values in (
            ("rent", "Mean rent", without_noise(own["rent"], 1 / case.market.mu if case.market else 0.0)),
            ("agents", "Agents", own["agents"]),
            ("units", "Units", units),
            ("built", "Units built", own["built"]),
            ("vacancy", "Vacancy, %", 100 * own["vacant"] / units),
            ("income", "Mean income", earners @ incomes[earners.columns] / earners.sum(axis=1)),
            ("burden", "Rent burden, %", 100 * own["burden"]),
            ("outlay", "Outlay", own["outlay"]),
            ("land_value", "Land value", own["land_value"]),
        ):
            yield Measure(name, title, submarket), values.astype(float)
        if people.shape[1] > 1:
            shares |= (100 * people.div(own["agents"], axis=0)).items()
    if solved is not None:
        for name, values in solved.attributes.items():
            yield Measure("attribute", "Attribute", name, "Attributes"), values
        for name, values in spread(solved.regulations["shadow_price"], case.market):
            yield Measure("shadow_price", "Shadow price", name, "Regulations"), values
    for name, title, columns in ("share", "Share, %", shares), ("count", "Number", residents):
        yield from ((Measure(name, title, str(cluster), "Clusters"), columns[cluster]) for cluster in shares)


def spread(values: pd.Series, market: Any) -> Iterator[tuple[str, pd.Series]]:
    """Values whose labels name a zone or a group of zones, given to each zone that they cover.

    The other labels, such as a regulation or a type, name the series. A blank label names nothing.
    """

    reader, keys = reader_of(market), values.index.to_frame(index=False)
    places = [str(column) for column in keys.columns[1:] if column in reader.tables["zones"]]
    found: dict[Any, dict[Any, float]] = {}  # by name and columns, then by those columns' labels
    for row, value in zip(keys.to_dict("records"), values, strict=True):
        if by := tuple(place for place in places if row[place]):
            name = joined(", ", *(label for column, label in row.items() if column not in places))
            found.setdefault((name, by), {})[tuple(row[place] for place in by)] = value
    for (name, by), cells in found.items():
        zones = zip(*(reader.grouping(place, "zones").cells for place in by), strict=True)
        covered = pd.Series([cells.get(labels, np.nan) for labels in zones], market.zone_labels)
        yield name if by == ("zone",) else f"{name} by {' and '.join(by)}", covered


def decisions_of(result: PolicyResult) -> pd.DataFrame:
    """By instrument and labels, with 0 for what is only the solver's distance from it."""
    from rbsm_opt.policy.result import label_columns

    table = result.decisions.set_index(["instrument", *label_columns(result.decisions)])
    spans = (table["upper"] - table["lower"]).replace(np.inf, 0.0)
    return table.assign(value=without_noise(table["value"], spans))

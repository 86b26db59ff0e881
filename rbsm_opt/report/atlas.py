"""A result's figures by zone. Its maps, its tables of zones, a CSV file and GeoJSON all show these.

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

from rbsm_opt.appraisal import Appraisal, pairs_of
from rbsm_opt.appraisal.cases import Case, cases_of
from rbsm_opt.appraisal.tables import Submarkets, by_area, submarkets_of
from rbsm_opt.core import units_of
from rbsm_opt.core.units import Units
from rbsm_opt.forecasting import Forecast
from rbsm_opt.land import LandResult
from rbsm_opt.land.market import reader_of
from rbsm_opt.report.labels import CLUSTERS, Measure, joined, stated
from rbsm_opt.report.page import Table

if TYPE_CHECKING:
    from rbsm_opt.tables.shapes import Shapes

CHANGE = "change"  # the name of a view that is a difference
UNPLACED = (
    "The zones' shapes name no coordinate system on the earth, so the GeoJSON keeps their coordinates. "
    "Give the layer its system in your GIS, or set 'crs' under [files.shapes] in model.toml."
)
CAPTION = "A zone's rent is the mean over those who pay it. A group's share is of all who compete with it."
SIGNED = "decision", "error", "percent_error"  # whose colours part at 0
TOTALS = "agents", "units", "built", "outlay", "land_value", "count"  # 0 in a zone that a city lacks
MAPPED = "rent", "agents", "units", "built", "vacancy", "income", "burden", "outlay", "land_value"
IDLE = "outlay", "built", "vacancy"  # left out where they are all 0


class Choice(NamedTuple):
    """A view, which is one of the cases that a result compares or their difference; or a period."""

    name: str  # in files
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
        return self.measure, self.measure.name in SIGNED or self.view.name == CHANGE

    @property
    def shown(self) -> pd.Series:
        """The values in the `unit`."""
        return self.values * self.measure.factor

    @property
    def unit(self) -> str:
        unit = self.measure.unit
        return "percentage points" if unit == "%" and self.view.name == CHANGE else unit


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

    def table(self) -> pd.DataFrame:
        """For files: a row for each zone, and columns such as `change_rent_homes_2030`.

        Shares are percentages. Money and labels are the model's own, as in every other file.
        """
        names = [joined("_", a.view.name, a.measure.name, a.measure.of, a.period.name) for a in self.layers]
        values = pd.concat([a.shown if a.measure.unit == "%" else a.values for a in self.layers], axis=1)
        labels = self.groups.reindex(values.index.rename("zone")).reset_index().set_axis(values.index)
        table = pd.concat([labels, values + 0.0], axis=1).reset_index(drop=True)  # never -0.0
        return table.set_axis(_distinct(["zone", *self.groups.columns, *names]), axis=1)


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


def zone_tables(atlas: Atlas) -> Iterator[Table]:
    """The listed layers of each submarket. Attributes go with the first. One of only zeros is left out."""
    (title, layers), units = atlas.listed, atlas.opening.measure.units
    parts: dict[str, list[pd.Series]] = {}
    for layer, measure in ((layer, layer.measure) for layer in layers):
        submarket = next(iter(parts), "") if measure.heading else measure.of
        heading = joined(", ", measure if measure.heading else measure.title, layer.unit)
        parts.setdefault(submarket, []).append(layer.shown.rename(heading))
    for submarket, columns in parts.items():
        if (table := pd.concat(columns, axis=1)).any(axis=None):
            table = table.iloc[np.argsort(-table.iloc[:, 0].abs().to_numpy(), kind="stable")]
            table = pd.concat([atlas.groups.reindex(table.index), table], axis=1).rename_axis("zone")
            yield Table(joined(": ", title, units.name("submarket", submarket)), units.named(table))


def feature_collection(atlas: Atlas, shapes: Shapes) -> dict[str, Any]:
    """GeoJSON (RFC 7946) with a feature for each row of the atlas's table."""
    from shapely import orient_polygons
    from shapely.geometry import mapping

    from rbsm_opt.tables.shapes import in_degrees

    if (placed := in_degrees(shapes)) is None:
        warnings.warn(UNPLACED, stacklevel=3)
    areas = {zone: mapping(orient_polygons(area)) for zone, area in (placed or shapes.areas).items()}
    records = atlas.table().astype(object).replace([np.nan, -np.inf, np.inf], None).to_dict("records")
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
    return _of_cases(cases, solved, submarkets_of(cases), units_of(results[0]))


def of_appraisal(found: Appraisal, solved: Any) -> Iterator[tuple[int | None, Figures, Figures, Figures]]:
    """Each period with its base, its changed case and their difference. The two results may be `solved`."""
    units = units_of(found)
    for period, pair in pairs_of(found).items():
        before, after = _of_cases([pair.base, pair.changed], solved, pair.submarkets, units)
        zones = by_area(pair.base, pair.submarkets, gains=pair.gains)
        each = without_noise(zones["benefit"] / zones["agents"], pair.gains.abs().max())
        benefits = {Measure("benefit", units, of, like="gain_per_agent"): each[of] for of in pair.submarkets}
        alike = {key: values for key, values in before.items() if pair.same_zero or key.name != "rent"}
        yield period, before, after, changes(alike, after) | benefits


def _of_cases(cases: list[Case], solved: Any, submarkets: Submarkets, units: Units) -> list[Figures]:
    """With the attributes and shadow prices of the result or the period that each came from, if any."""
    found = [_figures(case, one, submarkets, units) for case, one in zip(cases, solved, strict=True)]
    idle = {key for one in found for key in one if key.name in IDLE}
    idle -= {key for one in found for key in idle.intersection(one) if one[key].any()}
    return [{key: one[key] for key in one if key not in idle} for one in found]


def _figures(case: Case, solved: Any, submarkets: Submarkets, units: Units) -> Figures:
    """Each submarket apart, then the attributes and limits, then each cluster."""
    table, people, shares = measures_by(case, submarkets), residents(case), dict[Hashable, pd.Series]()
    incomes = pd.Series(getattr(case.market, "incomes", None), people.columns, float)
    found: dict[Measure, pd.Series] = {}
    for submarket, (_, clusters) in submarkets.items():
        earners = people.filter(clusters).loc[:, incomes > 0]
        own = table.loc[submarket].assign(income=earners @ incomes[earners.columns] / earners.sum(axis=1))
        found |= {Measure(name, units, submarket): own[name].astype(float) for name in MAPPED}
        if len(clusters) > 1:
            shares |= people.filter(clusters).div(own["agents"], axis=0).items()
    if solved is not None:
        rules = getattr(case.market, "settings", {}).get("attributes", {})
        forms = {of: "money" for of, rule in rules.items() if rule["of"] == "income" and not rule.get("log")}
        for of, values in solved.attributes.items():
            found[Measure("attribute", units, of, "Attributes", form=forms.get(of))] = values
        prices = spread(solved.regulations["shadow_price"], case.market)
        found |= {Measure("shadow_price", units, of, "Regulations"): values for of, values in prices}
    found |= {Measure("share", units, str(of), CLUSTERS): shares[of] for of in shares}
    return found | {Measure("count", units, str(of), CLUSTERS): people[of] for of in shares}


def measures_by(case: Case, submarkets: Submarkets, areas: pd.Series | None = None) -> pd.DataFrame:
    """By submarket and zone, or the zones' label in `areas`. A mean rent counts each agent once."""
    table = by_area(case, submarkets, areas)
    table["rent"] = without_noise(table["rent"], 1 / case.market.mu if case.market else 0.0)
    table["units"] = table["agents"] + table["vacant"]
    return table.assign(vacancy=table["vacant"] / table["units"])


def residents(case: Case | LandResult) -> pd.DataFrame:
    """Zones by clusters."""
    return pd.DataFrame(case.city.located.sum(axis=1), case.city.data.zones, case.city.data.agents)


class Submarket:
    """One of a result's submarkets. Each is shown apart, as a mean over homes and offices misleads."""

    def __init__(self, label: str, every: Submarkets, cases: list[Case], units: Units) -> None:
        self.label, self.clusters, self._cases, self._units = label, every[label][1], cases, units
        self._alone = {label: every[label]}
        self.title = f": {units.name('submarket', label)}" if label else ""  # follows the title of a part
        self.key = "" if label == next(iter(every)) else f": {label}"  # follows the name of a figure

    def totals(self, areas: pd.Series | None = None) -> pd.DataFrame:
        """Agents, units, built, vacant and rent, as they are shown. By period, which may be "", and area."""
        tables = {case.period or "": measures_by(case, self._alone, areas) for case in self._cases}
        table = pd.concat(tables, names=["period"]).droplevel("submarket").round(7)
        return stated(table[["agents", "units", "built", "vacant", "rent"]], self._units, self.label)


def submarkets_in(result: LandResult | Forecast) -> list[Submarket]:
    every = submarkets_of(cases := cases_of(result))
    return [Submarket(label, every, cases, units_of(result)) for label in every]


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


def decisions_of(result: Any) -> pd.DataFrame:
    """By instrument and labels, with 0 for what is only the solver's distance from it."""
    from rbsm_opt.policy.account import label_columns

    table = result.decisions.set_index(["instrument", *label_columns(result.decisions)])
    spans = (table["upper"] - table["lower"]).replace(np.inf, 0.0)
    return table.assign(value=without_noise(table["value"], spans))

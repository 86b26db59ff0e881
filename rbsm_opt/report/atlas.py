"""A result's figures by zone. The page's map and tables of zones, still maps and GeoJSON all show these."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import mapping

from rbsm_opt.report.text import joined

if TYPE_CHECKING:
    from rbsm_opt.tables.shapes import Shapes

CHANGE = "change"  # the name of a view that is a difference
UNPLACED = (
    "The zones' shapes name no coordinate system on the earth, so the GeoJSON keeps their coordinates. "
    "Give the layer its system in your GIS, or set 'crs' under [files.shapes] in model.toml."
)


class Measure(NamedTuple):
    """Something that each zone has a number for."""

    name: str  # in GeoJSON: "rent"
    title: str  # "Mean rent"
    of: str = ""  # the submarket, cluster, regulation or instrument
    heading: str = ""  # under which a menu lists it
    signed: bool = False  # whether its colours part at 0
    is_total: bool = False  # whether it is 0, and not unknown, in a zone that a city lacks

    def __str__(self) -> str:
        return joined(": ", self.title, self.of)


class View(NamedTuple):
    """One of the cases that a result compares, or their difference."""

    name: str = ""  # in GeoJSON, before the measure's
    title: str = "Level"


Figures = Mapping[Measure, pd.Series]  # each by zone


@dataclass(frozen=True, eq=False)
class Layer:
    measure: Measure
    values: pd.Series  # by zone
    view: View
    period: str  # a year, or the number of a scenario or an equilibrium

    @property
    def signed(self) -> bool:
        return self.measure.signed or self.view.name == CHANGE


@dataclass(frozen=True, eq=False)
class Atlas:
    layers: Sequence[Layer]
    opening: Layer  # the one that the map shows first
    caption: str
    stills: Mapping[str, Sequence[Layer]]  # the maps of each figure
    listed: Mapping[str, Sequence[Layer]] = field(default_factory=dict)  # the tables of the page, by title
    periods: str = "Year"  # what the layers' periods are
    titles: Mapping[str, str] = field(default_factory=dict)  # of the periods that are not years
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)  # the zones' labels, such as their county

    @property
    def zones(self) -> pd.Index:
        return pd.concat([layer.values for layer in self.layers]).index.unique()


def layers_of(figures: Figures, view: View | None = None, period: object = None) -> list[Layer]:
    """A measure that no zone has a value for gets none."""
    view, when = view or View(), "" if period is None else str(period)
    return [Layer(measure, values, view, when) for measure, values in figures.items() if values.notna().any()]


def named(layers: Sequence[Layer], *names: str) -> list[Layer]:
    """Those of these measures, in this order."""
    return [layer for name in names for layer in layers if layer.measure.name == name]


def without_noise(values: Any, size: Any) -> Any:
    """0 for what is only the solver's rounding, in numbers of this size."""
    return values.mask(values.abs() <= 1e-7 * size, 0.0)


def changes(before: Figures, after: Figures) -> dict[Measure, pd.Series]:
    found = {}
    for measure in (measure for measure in after if measure in before):
        old, new = before[measure].align(after[measure], fill_value=0.0 if measure.is_total else None)
        found[measure] = without_noise(new - old, pd.concat([old, new]).abs().replace(np.inf, np.nan).max())
    return found


def feature_collection(atlas: Atlas, shapes: "Shapes") -> dict[str, Any]:
    """GeoJSON (RFC 7946) with a feature for each zone, and columns such as `change_rent_homes_2030`."""
    from rbsm_opt.tables.shapes import in_degrees

    names = [joined("_", one.view.name, one.measure.name, one.measure.of, one.period) for one in atlas.layers]
    columns = [layer.values.replace([-np.inf, np.inf], np.nan) + 0.0 for layer in atlas.layers]
    table = pd.concat([atlas.zones.to_frame(), atlas.groups, *columns], axis=1).reindex(atlas.zones)
    table = table.set_axis(_distinct(["zone", *atlas.groups.columns, *names]), axis=1).astype(object)
    if (placed := in_degrees(shapes)) is None:
        warnings.warn(UNPLACED, stacklevel=4)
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

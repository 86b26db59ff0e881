"""A result's figures by zone. The page's map, the still maps and the GeoJSON all show these."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

NOISE = 1e-7  # a change that is this small beside its levels is the solver's rounding


@dataclass(frozen=True)
class Measure:
    """Something that each zone has a number for."""

    name: str  # in GeoJSON: "rent"
    title: str  # "Mean rent"
    of: str = ""  # the submarket, cluster, regulation or instrument
    heading: str = ""  # under which a menu lists it
    signed: bool = False  # whether its colours part at 0
    is_total: bool = False  # whether it is 0, and not unknown, in a zone that a city lacks

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.title, self.of]))


@dataclass(frozen=True)
class View:
    """One of the cases that a result compares, or their difference."""

    name: str  # in GeoJSON, before the measure's
    title: str


LEVEL = View("", "Level")
CHANGE = "change"  # the name of a view that is a difference

Figures = Mapping[Measure, pd.Series]  # each by zone


@dataclass(frozen=True, eq=False)
class Layer:
    measure: Measure
    values: pd.Series  # by zone
    view: View = LEVEL
    period: str = ""  # a year, or the number of a scenario or an equilibrium

    @property
    def signed(self) -> bool:
        return self.measure.signed or self.view.name == CHANGE

    @property
    def name(self) -> str:
        """As in `change_rent_homes_2030`."""
        return "_".join(filter(None, [self.view.name, self.measure.name, self.measure.of, self.period]))


@dataclass(frozen=True, eq=False)
class Atlas:
    layers: Sequence[Layer]
    opening: Layer  # the one that the map shows first
    caption: str = ""
    periods: str = "Year"  # what the layers' periods are
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)  # the zones' labels, such as their county
    stills: Mapping[str, Mapping[str, Layer]] = field(default_factory=dict)  # each figure's maps by title
    listed: Sequence[Layer] = ()  # those that the page also gives as tables
    listed_as: str = "Zones"
    described: Mapping[str, str] = field(default_factory=dict)  # what sets each period apart

    @property
    def zones(self) -> pd.Index:
        return pd.concat([layer.values for layer in self.layers]).index.unique()

    def period_title(self, period: str) -> str:
        """As in '2030' or 'Scenario 6: mu = 2'."""
        if not period or self.periods == "Year":
            return period
        return ": ".join(filter(None, [f"{self.periods} {period}", self.described.get(period)]))


def layers_of(figures: Figures, view: View = LEVEL, period: object = None) -> list[Layer]:
    """A measure that no zone has a value for gets none."""
    when = "" if period is None else str(period)
    return [Layer(measure, values, view, when) for measure, values in figures.items() if values.notna().any()]


def changes(before: Figures, after: Figures) -> dict[Measure, pd.Series]:
    """After less before, with 0 for what is only rounding."""
    found = {}
    for measure in (measure for measure in after if measure in before):
        old, new = before[measure].align(after[measure], fill_value=0.0 if measure.is_total else None)
        size = pd.concat([old, new]).abs().replace(np.inf, np.nan).max()
        found[measure] = (new - old).mask((new - old).abs() <= NOISE * size, 0.0)
    return found


def titled(layers: Iterable[Layer], *names: str, before: str = "") -> dict[str, Layer]:
    """The layers of these measures in this order, by their titles on a still map."""
    chosen = [layer for layer in layers if layer.measure.name in names]
    chosen.sort(key=lambda layer: names.index(layer.measure.name))
    texts = [str(layer.measure) for layer in chosen]
    return {
        before + text[0].lower() + text[1:] if before else text: layer
        for text, layer in zip(texts, chosen, strict=True)
    }

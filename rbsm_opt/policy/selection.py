"""Filters and groupings, which instruments and outcomes spell alike: `agent = "poor"`, `by = "county"`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from rbsm_opt.errors import looked_up, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.policy.settings import OF_SOME, ConstraintSettings, Filtered, Goal, InstrumentSettings
from rbsm_opt.scenarios.changes import HOMES
from rbsm_opt.scenarios.common import among
from rbsm_opt.tables import column_key
from rbsm_opt.tables.cells import quoted
from rbsm_opt.tables.schema import Grouping

# A column by one of these names is never taken for a filter.
SETTINGS = {*InstrumentSettings.names(), *ConstraintSettings.names(), "weight", "parameter"}
SETTINGS |= {"supplier", "regulation", *HOMES}


class Labelling(NamedTuple):
    """A key or a group: the position among `labels` of each member of one axis, or -1 for a blank."""

    axis: int
    labels: pd.Index
    codes: Positions


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of an array, under the user's labels."""

    axes: tuple[pd.Index, ...]
    possible: Mask  # the cells that can matter

    @property
    def keys(self) -> list[str]:
        return [str(axis.name) for axis in self.axes]

    def by_key(self, key: str) -> Labelling:
        n = self.keys.index(key)
        return Labelling(n, self.axes[n], np.arange(len(self.axes[n])))

    def by_group(self, group: Grouping, members: pd.Index) -> Labelling:
        n = self.keys.index(group.key)
        return Labelling(n, group.labels, group.codes[members.get_indexer(self.axes[n])])


@dataclass(frozen=True, eq=False)
class LimitGrid(Grid):
    """One axis of limits. A limit is in the group that it names, or else in the one that holds its zones."""

    data: LandData

    @property
    def keys(self) -> list[str]:
        return ["zone", "regulation"]

    def by_key(self, key: str) -> Labelling:
        named = self.data.regulations.index.get_level_values(key)
        labels = pd.Index([*self.data.zones, ""] if key == "zone" else named.unique(), name=key)
        return Labelling(0, labels, labels.get_indexer(named))

    def by_group(self, group: Grouping, members: pd.Index) -> Labelling:
        rules, entries = self.data.regulations, self.data.regulations.weights.tocoo()
        codes = pd.Series(group.codes[entries.col // len(self.data.types)]).groupby(entries.row)
        common = codes.min().where(codes.nunique() == 1, -1).reindex(range(len(rules.limit)), fill_value=-1)
        named = pd.Index(rules.index.to_frame().get(group.labels.name, [""] * len(common)))
        return Labelling(0, group.labels, np.where(named != "", group.labels.get_indexer(named), common))


def group_columns(market: LandMarket, keys: Iterable[str]) -> list[str]:
    """The columns that may stand for these keys."""
    tables = reader_of(market).tables
    columns = (column for key in keys if key in HOMES for column in tables[HOMES[key]].columns)
    return [column for column in dict.fromkeys(columns) if column_key(column) not in SETTINGS]


def require_known(settings: Filtered, market: LandMarket, *keys: str) -> None:
    """Of the filters and of `OF_SOME`, refuse any but these keys and the groups that may stand for them."""
    known = [*keys, *(key for key in settings.names() if key not in OF_SOME), *group_columns(market, keys)]
    for key in (key for key in (*settings.to_dict(), *settings.filters) if key not in known):
        remedy = "Put it above the first section." if key in Goal.names() else suggestion(key, known)
        raise settings.error(key, f"unknown setting {quoted(key)}. {remedy}")


class Openings:
    """The options, bids and offers that any of some markets has, such as those that projects bring about."""

    def __init__(self, markets: Iterable[LandMarket]) -> None:
        self._cells: dict[tuple[tuple[str, ...], ...], list[Mask]] = {}
        for data in map(data_of, markets):
            self._cells[_axes(data)] = self._with(data, layout_of(data))

    def widened(self, economy: Economy) -> Economy:
        """The economy for filters to choose from. It is not one to solve."""
        exists, bidding, active, buildable = self._with(economy.data, economy.layout)
        layout = replace(economy.layout, bidding=bidding, active=active, buildable=buildable)
        return replace(economy, data=replace(economy.data, exists=exists), layout=layout)

    def _with(self, data: LandData, layout: Layout) -> list[Mask]:
        own = [data.exists, layout.bidding, layout.active, layout.buildable]
        return list(map(np.logical_or, own, self._cells.get(_axes(data), own)))


def _axes(data: LandData) -> tuple[tuple[str, ...], ...]:
    return tuple(map(tuple, (data.zones, data.types, data.agents, data.suppliers)))


def grid_of(cells: str, economy: Economy) -> Grid:
    """Of "bids", "offers", "options", "clusters" or "limits", with those that can matter in this economy."""
    data, layout = economy.data, economy.layout
    if cells == "limits":
        movable = np.maximum(*extreme_weights(layout)) > 0
        return LimitGrid((pd.RangeIndex(len(movable)),), movable, data)
    live = data.counts > 0
    return {
        "bids": Grid((data.zones, data.types, data.agents), layout.bidding & layout.active[..., None] & live),
        "offers": Grid((data.zones, data.types, data.suppliers), layout.buildable),
        "options": Grid((data.zones, data.types), data.exists),
        "clusters": Grid((data.agents,), live),
    }[cells]


def extreme_weights(layout: Layout) -> tuple[Array, Array]:
    """Without demolition, so that a planner cannot force it by taking a limit below the stock."""
    return layout.limits.extreme_weights(layout.wanted, layout.bidding, demolishing=False)


def _names(grid: Grid, market: LandMarket) -> list[str]:
    return [*grid.keys, *group_columns(market, grid.keys)]


def _labelling(settings: Filtered, grid: Grid, market: LandMarket, name: str) -> Labelling:
    """Types and agents both have a `submarket`. As in a result's totals, that of types comes first."""
    if name in grid.keys:
        return grid.by_key(name)
    reader = reader_of(market)
    homes = [HOMES[key] for key in grid.keys if key in HOMES and name in reader.tables[HOMES[key]]]
    with looked_up(settings, name if name in settings else "by"):
        group = reader.grouping(name, *(homes[:1] if column_key(name) == "submarket" else homes))
    return grid.by_group(group, reader.inputs.labels(HOMES[group.key]))


def chosen(settings: Filtered, grid: Grid, market: LandMarket, but: str = "") -> list[Mask]:
    """For each axis, the members that pass all of the filters on it, `but` for one."""
    passing = [np.ones(n, bool) for n in grid.possible.shape]
    for name in (name for name in _names(grid, market) if name in settings.filters and name != but):
        (axis, labels, codes), wanted = _labelling(settings, grid, market, name), settings.filters[name]
        for label in wanted:
            if label not in labels:
                raise settings.error(name, f"no {name} '{label}'. {suggestion(label, labels)}")
        passing[axis] &= np.append(labels.isin(wanted), False)[codes]
    return passing


class Selection:
    """The cells that pass the filters, in one group for each combination of the keys and groups in `by`.

    `labels` has a row for each group, and `matrix` is [group, cell]. Each cell has its `group`, and its
    `places` along the axes.
    """

    def __init__(self, settings: Filtered, grid: Grid, market: LandMarket) -> None:
        self.grid, by = grid, among(settings, "by", _names(grid, market))
        if len(by) < len(settings.by):
            raise settings.error("by", "by names a key twice. Name each once.")
        self.by = {name: _labelling(settings, grid, market, name) for name in by}
        self.passing = chosen(settings, grid, market)
        for one in self.by.values():
            self.passing[one.axis] &= one.codes >= 0
        mask = grid.possible.copy()
        for along in np.meshgrid(*self.passing, indexing="ij", sparse=True):
            mask &= along
        if not mask.any():
            cause = "this covers nothing that can change: what it names is barred, empty, or never built"
            raise settings.error(None, f"{cause}. Widen the filter, or remove it.")
        self.places = np.nonzero(mask)
        labels = {name: one.codes[self.places[one.axis]] for name, one in self.by.items()}
        code = np.zeros(mask.sum(), np.intp)
        for name, codes in labels.items():
            code = code * len(self.by[name].labels) + codes
        _, self._first, self.group = np.unique(code, return_index=True, return_inverse=True)
        columns = {name: self.by[name].labels[codes[self._first]] for name, codes in labels.items()}
        self.labels = pd.DataFrame(columns, pd.RangeIndex(len(self._first)))
        entries = np.ones(len(code)), (self.group, np.flatnonzero(mask))
        self.matrix = sparse.csr_array(entries, shape=(len(self._first), mask.size))

    @cached_property
    def zones(self) -> Positions:
        """The zone that holds each group, or -1 for one that spans several."""
        if "zone" not in self.grid.keys:
            return np.full(len(self.labels), -1)
        axis, labels, codes = self.grid.by_key("zone")
        of_cells = np.where(labels[codes] == "", -1, codes)[self.places[axis]]
        zones = of_cells[self._first]
        zones[self.group[of_cells != zones[self.group]]] = -1
        return zones

    @cached_property
    def colours(self) -> Positions:
        """For a grid whose first axis is zones. Groups of one colour have no zone in common."""
        keys = [name for name, one in self.by.items() if one.axis > 0]
        return np.asarray(self.labels.groupby(keys).ngroup() if keys else np.zeros(len(self.labels)), np.intp)


def picking(columns: ArrayLike, width: int) -> sparse.csr_array:
    """The matrix whose rows pick these entries of a vector. A negative column picks nothing."""
    columns = np.ravel(columns).astype(np.intp)
    used = columns >= 0
    pointers = np.append(0, np.cumsum(used))
    return sparse.csr_array((np.ones(used.sum()), columns[used], pointers), shape=(len(columns), width))


def label_tuples(labels: pd.DataFrame) -> list[tuple[str, ...]]:
    return [tuple(row) for row in labels.to_numpy().tolist()]


def joined(labels: pd.DataFrame) -> list[str]:
    """Each group's labels as one text, which is its `where` in a result."""
    return [", ".join(key) for key in label_tuples(labels)]


def positions_in(given: Sequence[tuple[str, ...]], wanted: Sequence[tuple[str, ...]]) -> Positions:
    """Of each wanted key among those given, or -1."""
    positions = {key: n for n, key in enumerate(given)}
    return np.array([positions.get(key, -1) for key in wanted], np.intp)

"""Filters and groupings, which instruments and outcomes spell alike: `agent = "poor"`, `by = "zone"`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import suggestion
from rbsm_opt.land.interface import Economy, Mask, Positions
from rbsm_opt.tables import Settings


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of an array, under the user's labels."""

    axes: tuple[pd.Index, ...]
    possible: Mask  # the cells that can matter
    absent: tuple[str, ...] = ()  # clusters that exist but are empty, and so have no cells

    @property
    def keys(self) -> list[str]:
        return [str(axis.name) for axis in self.axes]


def bid_grid(economy: Economy) -> Grid:
    data, layout, live = economy.data, economy.layout, economy.scaling.agents
    possible = layout.bidding[..., live] & layout.active[..., None]
    return Grid((data.zones, data.types, data.agents[live]), possible, tuple(data.agents.delete(live)))


def offer_grid(economy: Economy) -> Grid:
    data = economy.data
    return Grid((data.zones, data.types, data.suppliers), economy.layout.buildable)


def cluster_grid(economy: Economy) -> Grid:
    bids = bid_grid(economy)
    return Grid(bids.axes[2:], np.ones(len(economy.counts), bool), bids.absent)


def chosen(settings: Settings, axis: pd.Index, absent: tuple[str, ...] = ()) -> Mask:
    """The labels that pass the filter named after the axis: all, if there is none."""
    if (key := str(axis.name)) not in settings:
        return np.ones(len(axis), bool)
    labels = settings.texts(key)
    for label in labels:
        if label not in axis and not (key == "agent" and label in absent):
            raise settings.error(key, f"no {key} '{label}'. {suggestion(label, axis)}")
    return axis.isin(labels)


class Selection:
    """The cells that pass the filters, in one group for each combination of the keys in `by`."""

    def __init__(self, settings: Settings, grid: Grid) -> None:
        self.grid, shape = grid, grid.possible.shape
        self.by: list[str] = settings.texts("by", [], choices=grid.keys)
        if len(set(self.by)) < len(self.by):
            raise settings.error("by", "by names a key twice. Name each once.")
        self.passing = {axis.name: chosen(settings, axis, grid.absent) for axis in grid.axes}
        mask = grid.possible.copy()
        for along in np.meshgrid(*self.passing.values(), indexing="ij", sparse=True):
            mask &= along
        self._cells = np.flatnonzero(mask)
        if not len(self._cells):
            raise settings.error(
                None,
                "this covers nothing that the market can change: what it names is barred, empty, or never "
                "built. Widen the filter, or remove it.",
            )
        self._places = dict(zip(grid.keys, np.unravel_index(self._cells, shape), strict=True))
        code = np.zeros(len(self._cells), np.intp)
        for key in self.by:
            code = code * shape[grid.keys.index(key)] + self._places[key]
        _, self._first, self._group = np.unique(code, return_index=True, return_inverse=True)

    def __len__(self) -> int:
        return len(self._first)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each group, and a column for each key in `by`."""
        axes = dict(zip(self.grid.keys, self.grid.axes, strict=True))
        columns = {key: axes[key][self._places[key][self._first]] for key in self.by}
        return pd.DataFrame(columns, pd.RangeIndex(len(self)))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """[group, cell]."""
        shape = len(self), self.grid.possible.size
        return sparse.csr_array((np.ones(len(self._cells)), (self._group, self._cells)), shape=shape)

    @cached_property
    def zones(self) -> Positions:
        """The zone that holds each group, or -1 for one that spans several."""
        if "zone" not in self._places:
            return np.full(len(self), -1)
        zones = self._places["zone"][self._first]
        zones[self._group[self._places["zone"] != zones[self._group]]] = -1
        return zones


def picking(columns: Positions, width: int) -> sparse.csr_array:
    """The matrix whose rows pick these entries of a vector. A negative column picks nothing."""
    columns = np.ravel(columns)
    used = columns >= 0
    pointers = np.append(0, np.cumsum(used))
    return sparse.csr_array((np.ones(used.sum()), columns[used], pointers), shape=(len(columns), width))


def label_tuples(labels: pd.DataFrame) -> list[tuple[str, ...]]:
    return [tuple(row) for row in labels.to_numpy().tolist()]


def label_index(labels: pd.DataFrame, lone: str) -> pd.Index:
    """The groups as a pandas index. A single group without keys goes by the name `lone`."""
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    return pd.Index(labels.iloc[:, 0]) if labels.shape[1] else pd.Index([lone])

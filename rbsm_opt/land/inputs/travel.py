"""How far zones are from one another, and the weight that one has in another's attributes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.inputs.places import Centroids, distances_in
from rbsm_opt.tables import column_key
from rbsm_opt.tables.pairs import ENDS, UNNAMED, Pairs, read_pairs
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import listing, names

if TYPE_CHECKING:
    from rbsm_opt.land.inputs.data import Array
    from rbsm_opt.tables.market import Inputs

DISTANCE = "distance"  # the name of the straight line, unless `travel` has such a column
LARGEST_CSV = 250_000  # rows


@dataclass(frozen=True, eq=False)
class Reach:
    """The weights exp(-decay travel), each row over its largest so that a steep decay cannot underflow."""

    travel: Array  # [from, to]; inf for an absent pair
    decay: float

    @cached_property
    def _nearest(self) -> Array:
        return np.nan_to_num(self.travel.min(axis=1), posinf=0.0)

    @property
    def log_largest(self) -> Array:
        """ln of each row's largest weight."""
        return -self.decay * self._nearest

    @cached_property
    def own(self) -> Array:
        """The weight of each zone in its own attributes."""
        return self._weights(self.travel.diagonal() - self._nearest)

    @cached_property
    def others(self) -> Array:
        """[from, to], with a diagonal of 0."""
        weights = self._weights(self.travel - self._nearest[:, None])
        np.fill_diagonal(weights, 0.0)
        return weights

    def spread(self, values: Array) -> Array:
        return self.own * values + self.others @ values

    def _weights(self, further: Array) -> Array:
        return np.exp(-self.decay * further) if self.decay else 1.0 * (further < np.inf)


class Travel:
    """A market's table `travel` as matrices. `replace` hands on `pairs` and `centroids`, already read."""

    def __init__(self, source: Any, centroids: Centroids, inputs: Inputs) -> None:
        self._table, self.zones, self.centroids = inputs["zones"], inputs.labels("zones"), centroids
        self.pairs: Pairs | None = None
        used = [rule.across for rule in inputs.settings.attributes.values() if rule.across]
        self.used = list({column_key(measure): measure for measure in used}.values())
        if source is not None:
            self.pairs = self._named(read_pairs(source, self.zones, "travel")).complete(self.used)
            measures = listing([name or "one matrix" for name in self.pairs.matrices], most=12) or "nothing"
            inputs.read_apart["travel"] = f"{measures} for {len(self.zones):,} zones, from {self.pairs.name}"
        given = self.pairs is not None and self.pairs.spelt(DISTANCE)
        if DISTANCE in self.used and not given and distances_in(self._table) is None:
            with suppress(LookupError):  # the attribute that needs them says so
                self.centroids = centroids.covering(self.zones)

    def matrix(self, measure: str) -> Array:
        """A column of `travel`, or the straight line, as [from, to]. `LookupError` says what is wrong."""
        pairs = None if self.pairs is None else self.pairs.including([measure])
        if pairs is not None and (name := pairs.spelt(measure)) is not None:
            return pairs.matrices[name]
        if measure != DISTANCE:
            known = [] if pairs is None else [*pairs.matrices, *(pairs.file.columns if pairs.file else ())]
            remedy = suggestion(measure, [*filter(None, known), DISTANCE])
            raise LookupError(f"no column '{measure}' in the table 'travel'. {remedy}")
        own = distances_in(self._table)
        return self.centroids.covering(self.zones).distances(self.zones) if own is None else own

    def frame(self) -> pd.DataFrame | None:
        """The long table. Of an OMX file it has the matrices that are in use."""
        if self.pairs is None or not self.pairs.matrices:
            return None
        frame = _long(self.pairs).copy(deep=False)  # pandas copies it if it is written to
        return vouched(frame, "as_is") if self.pairs.origin is None or self.pairs.origin.as_is else frame

    def files(self) -> dict[str, Any]:
        """What a saved model needs. A large table is written as Parquet, which is many times quicker."""
        files: dict[str, Any] = dict(self.centroids.files)
        if (table := self.frame()) is not None:
            large = len(table) > LARGEST_CSV
            files |= {"travel.parquet": table.to_parquet(index=False)} if large else {"travel.csv": table}
        return files

    def _named(self, pairs: Pairs) -> Pairs:
        """A lone square matrix is the measure that the attributes name."""
        if UNNAMED not in pairs.matrices or not self.used:
            return pairs
        wanted = [measure for measure in self.used if measure != DISTANCE] or [DISTANCE]
        if len(wanted) > 1:
            raise InputError(
                f"{pairs.name}: a square matrix is one measure, and the attributes use {names(wanted)}. "
                "Give a long table with a column for each, or an OMX file."
            )
        return replace(pairs, matrices={wanted[0]: pairs.matrices[UNNAMED]})


@lru_cache(maxsize=1)
def _long(pairs: Pairs) -> pd.DataFrame:
    """A zone's trip to itself always has a row, so that no zone is lacking."""
    given = np.any([matrix < np.inf for matrix in pairs.matrices.values()], axis=0)
    ends = np.nonzero(given | np.eye(len(given), dtype=bool))
    columns: dict[str, Any] = {end: pairs.zones.take(at) for end, at in zip(ENDS, ends, strict=True)}
    for name, matrix in pairs.matrices.items():
        columns[name or "value"] = np.where(matrix < np.inf, matrix, np.nan)[ends]
    return pd.DataFrame(columns)

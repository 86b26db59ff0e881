"""How far zones are from one another: by a table of travel, or in a straight line."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.data import Array
from rbsm_opt.tables import Table, column_key
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.pairs import ENDS, UNNAMED, Pairs, read_pairs
from rbsm_opt.tables.shape_files import find_shapes
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import listing, names

DISTANCE = "distance"  # the name of the straight line, unless `travel` has such a column
LARGEST_CSV = 250_000  # rows
LONGITUDES, LATITUDES = ("longitude", "lon", "lng", "long"), ("latitude", "lat")
EQUATORIAL_RADIUS, ECCENTRICITY_SQUARED, MEAN_RADIUS = 6378.137, 6.69437999014e-3, 6371.0088  # WGS 84, in km


@dataclass(frozen=True, eq=False)
class Centroids:
    """Those of a model folder's shapes. They are read when first needed, and then kept."""

    folder: Path | None = None
    points: pd.DataFrame = field(default_factory=pd.DataFrame)  # x and y in kilometres, by zone
    files: Mapping[str, bytes] = field(default_factory=dict)  # that give a saved model the shapes

    def covering(self, zones: pd.Index) -> "Centroids":
        """`LookupError` says what is wrong."""
        if zones.isin(self.points.index).all():
            return self
        from rbsm_opt.tables.shapes import centroids, read_shapes

        if self.folder is None or (file := find_shapes(self.folder)) is None:
            ways = "'x' and 'y' in zones, or 'longitude' and 'latitude', or the zones' shapes in the folder"
            raise LookupError(f"the straight line needs the columns {ways}. Add one of these.")
        shapes = read_shapes(file, list(zones))
        return Centroids(self.folder, centroids(shapes, list(zones)), shapes.files)


def _straight_lines(points: Any) -> Array:
    from scipy.spatial.distance import cdist  # slow to import

    return cdist(points, points)


def distances_in(zones: Table) -> np.ndarray | None:
    """In the unit of `x` and `y`, or else in kilometres from degrees. None without such columns."""
    if "x" in zones and "y" in zones:
        points = np.column_stack([zones.numbers("x"), zones.numbers("y")])
        middle, width = np.abs(points.mean(axis=0)), np.ptp(points, axis=0).max()
        if 0 < width < 5 and 10 < middle.max() <= 180 and middle.min() <= 90 and (points % 1).any():
            zones.doubt(None, "x and y look like degrees. Call them 'longitude' and 'latitude'.")
        return _straight_lines(points)
    east, north = (next((name for name in names if name in zones), None) for names in (LONGITUDES, LATITUDES))
    if east is None or north is None:
        return None
    longitude = np.radians(zones.numbers(east, minimum=-180, maximum=360))
    latitude = np.radians(zones.numbers(north, minimum=-90, maximum=90))
    radius = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ring, height = radius * np.cos(latitude), radius * (1 - ECCENTRICITY_SQUARED) * np.sin(latitude)
    chords = _straight_lines(np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height]))
    return 2 * MEAN_RADIUS * np.arcsin((chords / (2 * MEAN_RADIUS)).clip(max=1))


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
        self._lines: Array | None = None
        if DISTANCE in self.used:
            with suppress(LookupError):  # the attribute that needs the straight line says so
                self.matrix(DISTANCE)

    def matrix(self, measure: str) -> Array:
        """A column of `travel`, or the straight line, as [from, to]. `LookupError` says what is wrong."""
        pairs = None if self.pairs is None else self.pairs.including([measure])
        if pairs is not None and (name := pairs.spelt(measure)) is not None:
            return pairs.matrices[name]
        if measure != DISTANCE:
            known = [] if pairs is None else [*pairs.matrices, *(pairs.file.columns if pairs.file else ())]
            remedy = suggestion(measure, [*filter(None, known), DISTANCE])
            raise LookupError(f"no column '{measure}' in the table 'travel'. {remedy}")
        self._lines = distances_in(self._table) if self._lines is None else self._lines
        if self._lines is None:
            self.centroids = self.centroids.covering(self.zones)
            self._lines = _straight_lines(self.centroids.points.loc[self.zones])
        return self._lines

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
            cause = f"a square matrix is one measure, and the attributes use {names(wanted)}"
            raise InputError(f"{pairs.name}: {cause}. Give a long table or an OMX file that has each.")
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

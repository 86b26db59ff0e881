"""Measures of pairs of zones as matrices, from a long table, a square one, arrays or an OMX file.

Every source comes down to values with the labels of their two ends. `_placed` puts them in the order of the
model's zones, and `Pairs.complete` refuses what would misstate a zone's access.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import layout, limits
from rbsm_opt.tables.cells import column_key, is_note, matched, quoted, remedy_for, repeated, tidy
from rbsm_opt.tables.numerals import like_codes
from rbsm_opt.tables.reading import TableOptions, read_table
from rbsm_opt.tables.table import Origin, Table
from rbsm_opt.words import counted, names

ENDS = ("from", "to")
UNNAMED = ""  # the measure of a lone square matrix
_ENDLESS = pa.array(["inf", "Inf", "INF"])
_DESTINATION = re.compile(r"(to|dest(ination)?)(?![a-z])")  # in a corner, as in "to \ from"


@dataclass(frozen=True, eq=False)
class Pairs:
    """A matrix [from, to] for each measure, in the order of `zones`, with inf for an absent pair."""

    name: str  # of the source, for messages
    zones: pd.Index
    matrices: Mapping[str, np.ndarray]
    lacking: Collection[str] = ()  # the zones that the source does not speak of
    strangers: Collection[str] = ()  # its labels that are no zone's
    faults: Mapping[str, str] = field(default_factory=dict)  # of its columns that are no measures
    file: OmxFile | None = None  # it has more measures
    origin: Origin | None = None  # None if it was computed
    reviewed: frozenset[str] = frozenset()  # a scenario may then do to these what it likes

    def __post_init__(self) -> None:
        for matrix in self.matrices.values():
            matrix.flags.writeable = False

    def spelt(self, measure: str) -> str | None:
        """The name of this measure among `matrices`."""
        return next((name for name in self.matrices if column_key(name) == column_key(measure)), None)

    def including(self, measures: Iterable[str]) -> Pairs:
        """With those of these measures that the source has. The fault of one of them is raised."""
        more: dict[str, np.ndarray] = {}
        for measure in (measure for measure in measures if self.spelt(measure) is None):
            if column_key(measure) in self.faults:
                raise InputError(self.faults[column_key(measure)])
            if self.file is not None and (values := self.file.read(measure)) is not None:
                more |= _placed(self.name, self.zones, {measure: values}, self.file.axes(self.zones)).matrices
        return replace(self, matrices={**self.matrices, **more}) if more else self

    def on(self, zones: pd.Index) -> Pairs:
        """The same for other zones, or for another order."""
        if zones.equals(self.zones):
            return self
        moved = _placed(self.name, zones, self.matrices, [self.zones] * 2)
        lacking = list(zones[zones.isin([*moved.lacking, *self.lacking])])
        return replace(self, zones=zones, matrices=moved.matrices, lacking=lacking, strangers=moved.strangers)

    def complete(self, measures: Iterable[str]) -> Pairs:
        """With the measures that a model uses, once it is clear that they cover its zones."""
        if lacking := list(self.lacking):
            cause = f"nothing is given for {counted(len(lacking), 'zone')} of the model: {names(lacking)}"
            remedy = "Add the trips from and to each."
            if strangers := list(self.strangers):
                near = remedy_for(lacking[0], pd.Index(strangers))
                remedy += f" It has {names(strangers)}, which the model has not. {near}"
            raise InputError(f"{self.name}: {cause}. {remedy}")
        pairs = self.including(measures)
        new = set(filter(None, map(pairs.spelt, measures))) - self.reviewed
        if not new or self.origin is None:
            return pairs
        for name in sorted(new):
            gap, code = _gap(pairs.matrices[name], self.zones), _code(pairs.matrices[name], self.zones)
            if gap or (code and self.origin.has_codes):
                self.origin.doubt(InputError(f"{self.name}: '{name}' {gap or code}"))
            self.origin.as_is |= bool(code)  # the option `missing` has vouched for it
        return replace(pairs, reviewed=self.reviewed | new)


def _gap(matrix: np.ndarray, zones: pd.Index) -> str | None:
    """What would leave a zone without the access that it has."""
    given = matrix < np.inf
    if stranded := list(zones[np.flatnonzero(~given.any(axis=1))]):
        return f"has no trip from {names(stranded)}. Add the trips, and that within the zone."
    if hollow := list(zones[~given.diagonal()]):
        return f"has no trip within {names(hollow)}, whose own places would not count. Add it."
    if 2 * np.count_nonzero(given & ~given.T) > np.count_nonzero(given) - len(zones):
        return "gives most trips one way only, and an absent pair is not connected. Add the trips back."
    return None


def _code(matrix: np.ndarray, zones: pd.Index) -> str | None:
    """A number that seems to stand for "no route"."""
    given, between = np.where(matrix < np.inf, matrix, np.nan), ~np.eye(len(zones), dtype=bool)
    codes = like_codes(given, [1e4, 1e5, 1e6, 1e7, 1e8]) | (given >= 1e9) | ((given == 0) & between)
    for start, end in np.argwhere(codes)[:1]:
        trip = f"is {as_text(matrix[start, end])} from {quoted(zones[start])} to {quoted(zones[end])}"
        return f"{trip}. If that means no route, leave those cells blank, or list it in the option 'missing'."
    return None


def read_pairs(source: Any, zones: pd.Index, name: str) -> Pairs:
    """From a table, long or square; an array; a dictionary of those by measure; an OMX file; or a path."""
    limits.check_size(name, len(zones) ** 2, limits.CELLS, "pairs of zones")
    if isinstance(source, str | PathLike):
        source = OmxFile(Path(source), TableOptions()) if is_omx(source) else read_table(source)
    if isinstance(source, Pairs):
        return source.on(zones)
    if isinstance(source, OmxFile):
        return replace(_placed(source.name, zones, {}, source.axes(zones)), file=source, origin=source.origin)
    if isinstance(source, Mapping):
        return _of_several(source, zones, name)
    if isinstance(source, np.ndarray):
        if source.shape != (shape := (len(zones), len(zones))):
            raise InputError(f"{name}: the array's shape is {source.shape}. It must be {shape}: from by to.")
        source = pd.DataFrame(source, zones, zones)
    if isinstance(source, pd.DataFrame) and _is_square(source, zones):
        frame = source.T if _DESTINATION.match(column_key(source.index.name)) else source
        pairs = _placed(name, zones, {UNNAMED: frame.to_numpy(float, na_value=np.nan)}, frame.axes)
        return replace(pairs, origin=Origin(name, as_is=bool(source.attrs.get("as_is"))))
    table = layout.data_rows(Table.of(source, name), dict.fromkeys(ENDS, zones))
    return _of_long(table, zones) if all(end in table for end in ENDS) else _of_square(table, zones)


def is_omx(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".omx"


def _is_square(frame: pd.DataFrame, zones: pd.Index) -> bool:
    """Whether both axes have labels of zones, and no column holds them. It is then read all at once."""
    is_flat = frame.index.nlevels == frame.columns.nlevels == 1
    found = matched(headers := list(map(tidy, frame.columns)), zones) >= 0
    others = {column_key(header) for header in np.array(headers)[~found]}
    has_zones = found.any() and others.isdisjoint({*ENDS, "zone", "origin", "unnamed:_0"})
    return bool(is_flat and has_zones and all(map(pd.api.types.is_numeric_dtype, frame.dtypes)))


def _placed(
    name: str, zones: pd.Index, measures: Mapping[str, np.ndarray], axes: Iterable[Any], rows: Any = None
) -> Pairs:
    """From matrices and the labels of their two `axes`; or from columns, with their `rows`' places on those.

    A stranger's position is -1, so its trips fall in a last row and column that are cut off.
    """
    labels, matrices = [list(map(tidy, axis)) for axis in axes], {}
    starts, ends = (matched(axis, zones) for axis in labels)
    for twice in (*repeated(starts), *repeated(ends)):
        raise InputError(f"{name}: the zone {quoted(zones[twice])} stands twice. Keep one, spelt one way.")
    for key, values in measures.items():
        matrix = np.full((len(zones) + 1, len(zones) + 1), np.inf)
        matrix[(starts[:, None], ends) if rows is None else (starts[rows[0]], ends[rows[1]])] = values
        matrices[key] = np.fmin(matrix[:-1, :-1], np.inf)  # inf for NaN
        for start, end in np.argwhere(matrices[key] < 0)[:1]:
            trip = f"{key or 'the value'} from {quoted(zones[start])} to {quoted(zones[end])}"
            raise InputError(f"{name}: {trip} is {matrix[start, end]:g}. It must be 0 or more, or NaN.")
    known = (np.intersect1d if rows is None or UNNAMED in measures else np.union1d)(starts, ends)
    strangers = dict.fromkeys(compress([*labels[0], *labels[1]], np.append(starts, ends) < 0))
    return Pairs(name, zones, matrices, list(zones.delete(known[known >= 0])), list(strangers))


def _of_several(sources: Mapping[Any, Any], zones: pd.Index, name: str) -> Pairs:
    parts = {str(key): read_pairs(source, zones, f"{name}['{key}']") for key, source in sources.items()}
    for part in (part for part in parts.values() if list(part.matrices) != [UNNAMED]):
        raise InputError(f"{part.name}: this is not a square matrix. Give one, with zones on both axes.")
    lacking = list(dict.fromkeys(zone for part in parts.values() for zone in part.lacking))
    strangers = list(dict.fromkeys(zone for part in parts.values() for zone in part.strangers))
    origin = Origin(name, as_is=all(part.origin and part.origin.as_is for part in parts.values()))
    matrices = {key: part.matrices[UNNAMED] for key, part in parts.items()}
    return Pairs(name, zones, matrices, lacking, strangers, origin=origin)


def _of_long(table: Table, zones: pd.Index) -> Pairs:
    """A row for each pair. A column's fault matters only if that measure is used."""
    measures, faults = {}, {}
    for column in table.others(*ENDS):
        try:
            measures[column] = _numbers(table, column)
        except InputError as error:
            faults[column_key(column)] = str(error)
    pairs = _of_rows(table, zones, measures)
    # Strangers are a wider region's zones, if every pair of the model's has a row.
    outside = np.column_stack([table._column(end).where(set(pairs.strangers).__contains__) for end in ENDS])
    if pairs.strangers and not pairs.lacking and (~outside).all(axis=1).sum() < len(zones) ** 2:
        row, end = np.argwhere(outside)[0]
        label = table._column(ENDS[end])[row]
        table.doubt(row, f"no zone {quoted(label)}, and some pairs have no row. {remedy_for(label, zones)}")
    return replace(pairs, faults=faults)


def _of_square(table: Table, zones: pd.Index) -> Pairs:
    """Zones across the top. The first column, apart from row numbers, holds the other end."""
    square = table
    if table.columns and not any(end in table for end in ENDS):
        corner, header = next(iter(table._cells)), table.columns[0]
        found = matched([header, *table._column(header).coded[1]], zones) >= 0
        holds_zones = found.sum() == len(zones) and not found[0] and not header[-1].isdigit()
        if holds_zones and corner != column_key(header):
            square, corner = table._renamed({corner: ""}), column_key(header)
        square = square._renamed({corner: "to" if _DESTINATION.match(corner) else "from"})
    long = layout.long_form(square, dict.fromkeys(ENDS, zones), "value", "ignored")
    for end in (end for end in ENDS if end not in table and long is square):
        raise table._absence(end, " A square matrix has the zones' labels as its header.")
    pairs = _of_rows(long, zones, {UNNAMED: _numbers(long, "value")})
    left_out = [header for header in long._origin.ignored if not is_note(header)]
    return replace(pairs, strangers=list(dict.fromkeys([*pairs.strangers, *left_out])))


def _of_rows(table: Table, zones: pd.Index, measures: Mapping[str, np.ndarray]) -> Pairs:
    table.unique(*ENDS)
    rows, axes = zip(*(table._labels(end, blank_ok=False).coded for end in ENDS), strict=True)
    return replace(_placed(table.name, zones, measures, axes, rows), origin=table._origin)


def _numbers(table: Table, column: str) -> np.ndarray:
    """With inf for a blank, and for inf itself."""
    cells = table._use(column)
    endless = np.isposinf(cells.numbers) if cells.text is None else np.asarray(pc.is_in(cells.text, _ENDLESS))
    table = table._with({column_key(column): cells.blanked(endless)})
    return table.numbers(column, default=np.inf, minimum=0)


class OmxFile:
    """An Open Matrix file: HDF5, with square matrices under /data and zone mappings under /lookup.

    A matrix is read when it is asked for, so the file itself may be of any size.
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path, self.name = limits.checked_file(path, 2**60).resolve(), path.name
        where = "under [files.travel] in model.toml"
        self.origin = Origin(self.name, where=where, as_is=options.as_is, has_codes=options.missing is None)
        self._missing, self._version = pd.to_numeric(options.missing or [], errors="coerce"), self._stamp()
        with self._opened() as file:
            self.columns = {name: name for name in file["data"]}  # the file's own name for each measure
            if not self.columns:
                raise InputError(f"{self.name}: the file holds no matrix. Export it again.")
            self.size = file["data"][next(iter(self.columns))].shape[0]
            lookup = file.get("lookup", {}).items() or [("rows", np.arange(1, self.size + 1))]
            mappings = {name: list(map(tidy, labels[()].tolist())) for name, labels in lookup}
        for new, (old, *more) in options.columns.items():
            if old not in self.columns or more:
                cause = "matrices are not added up" if more else f"no matrix {quoted(old)}"
                raise InputError(f"{self.name}: {cause}. {suggestion(old, self.columns)}")
            self.columns[new] = self.columns[old]
        if (wanted := options.mapping) is not None and wanted not in mappings:
            raise InputError(f"{self.name}: no zone mapping {quoted(wanted)}. {suggestion(wanted, mappings)}")
        mappings = {name: labels for name, labels in mappings.items() if wanted in (None, name)}
        self._mappings = {key: own for key, own in mappings.items() if len(set(own)) == len(own) == self.size}
        if not self._mappings:
            cause = f"no zone mapping gives each of the {self.size:,} rows a label of its own"
            raise InputError(f"{self.name}: {cause}. Export it with the zones' numbers.")

    def axes(self, zones: pd.Index) -> list[list[str]]:
        """Their labels, by the mapping that knows most of these zones. Without any they count from 1."""
        found = {name: matched(labels, zones) for name, labels in self._mappings.items()}
        hits = {name: (positions >= 0).sum() for name, positions in found.items()}
        best = [name for name in hits if hits[name] == max(hits.values())]
        if any((found[name] != found[best[0]]).any() for name in best):
            cause = f"the zone mappings {names(best)} fit the model alike, but differ"
            raise InputError(f'{self.name}: {cause}. Set mapping = "{best[0]}" beside the name of the file.')
        return [self._mappings[best[0]]] * 2

    def read(self, measure: str) -> np.ndarray | None:
        """If the file has it: as floats, with NaN for what the file or the options mark as missing."""
        alike = (own for name, own in self.columns.items() if column_key(name) == column_key(measure))
        if (own := self.columns.get(measure) or next(alike, None)) is None:
            return None
        limits.check_size(self.name, self.size**2, limits.CELLS, "cells")
        with self._opened() as file:
            if (stored := file["data"][own]).shape != (self.size, self.size):
                raise InputError(f"{self.name}: the shape of '{own}' is {stored.shape}. It must be square.")
            values, marks = stored[()], np.append(self._missing, stored.attrs.get("NA", []))
        precision = values.dtype if values.dtype.kind == "f" else float  # to round the marks alike
        return np.where(np.isin(values, marks.astype(precision)), np.nan, values.astype(float))

    def _stamp(self) -> tuple[int, int] | None:
        return (self.path.stat().st_size, self.path.stat().st_mtime_ns) if self.path.is_file() else None

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            import h5py
        except ImportError:
            raise InputError(f"{self.name}: OMX needs the extra 'omx'. Run: pip install h5py") from None
        if self._stamp() != self._version:
            raise InputError(f"{self.path}: the file has changed or gone since it was opened. Load it again.")
        # Given a stream, h5py takes no lock, and so reads a file that another program has open.
        with limits.read_as("OMX", self.name), self.path.open("rb") as stream, h5py.File(stream) as file:
            yield file

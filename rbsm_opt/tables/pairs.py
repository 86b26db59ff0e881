"""Open Matrix (OMX) files: HDF5, with square matrices under /data and zone mappings under /lookup."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, suffixed, suggestion
from rbsm_opt.tables import layout, limits
from rbsm_opt.tables.cells import column_key, is_note, matched, other_codes, quoted, remedy_for, tidy
from rbsm_opt.tables.reading import TableOptions, read_table
from rbsm_opt.tables.table import Origin, Table
from rbsm_opt.words import counted, names

LARGEST = 2**40  # bytes; only the matrices in use are read


class OmxFile:
    """The names of a file's matrices, and its zone mappings. A matrix is read when it is asked for."""

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        limits.check_file(path, LARGEST)
        self.path, self.name, options = path.resolve(), path.name, options or TableOptions()
        self._missing = pd.to_numeric(options.markers, errors="coerce")
        where = "under [files.travel] in model.toml"
        self.origin = Origin(self.name, where=where, as_is=options.as_is, has_codes=options.missing is None)
        self._version = self._stamp()
        with self._opened() as file:
            self._matrices = {str(name): str(name) for name in file["data"]}
            if not self._matrices:
                raise InputError(f"{self.name}: the file holds no matrix. Export it again.")
            self.size = int(file["data"][next(iter(self._matrices))].shape[0])
            self._mappings = {
                str(name): np.array([tidy(as_text(label)) for label in labels[()].tolist()], object)
                for name, labels in file.get("lookup", {}).items()
            }
        for new, (old, *more) in options.columns.items():
            if old not in self._matrices or more:
                cause = "matrices are not added up" if more else f"no matrix {quoted(old)}"
                raise InputError(f"{self.name}: {cause}. {suggestion(old, self._matrices)}")
            self._matrices[new] = self._matrices[old]
        if (mapping := options.mapping) is not None:
            if mapping not in self._mappings:
                remedy = suggestion(mapping, self._mappings) if self._mappings else "It has none."
                raise InputError(f"{self.name}: no zone mapping {quoted(mapping)}. {remedy}")
            self._mappings = {mapping: self._mappings[mapping]}

    @property
    def columns(self) -> list[str]:
        return list(self._matrices)

    def __contains__(self, matrix: str) -> bool:
        return column_key(matrix) in map(column_key, self._matrices)

    def labels(self, zones: pd.Index) -> np.ndarray:
        """Those of the rows, by the mapping that knows most of these zones. Without any they count from 1."""
        if not self._mappings:
            return np.arange(1, self.size + 1).astype(str).astype(object)
        usable = {
            name: matched(labels, zones)
            for name, labels in self._mappings.items()
            if len(set(labels)) == len(labels) == self.size
        }
        if not usable:
            raise InputError(
                f"{self.name}: no zone mapping gives each of the {self.size:,} rows a label of its own. "
                "Export it with the zones' numbers."
            )
        best = max(usable, key=lambda name: (usable[name] >= 0).sum())
        rivals = [name for name, found in usable.items() if (found >= 0).sum() == (usable[best] >= 0).sum()]
        if any((usable[name] != usable[best]).any() for name in rivals):
            raise InputError(
                f"{self.name}: the zone mappings {names(rivals)} fit the model alike, but differ. "
                f'Choose one with mapping = "{best}" beside the name of the file.'
            )
        return self._mappings[best]

    def read(self, matrix: str) -> np.ndarray:
        """As floats, with nan for the values that the file or the options mark as missing."""
        own = self._matrices.get(matrix) or next(
            own for name, own in self._matrices.items() if column_key(name) == column_key(matrix)
        )
        with self._opened() as file:
            stored = file["data"][own]
            if stored.shape != (self.size, self.size):
                raise InputError(f"{self.name}: the shape of '{own}' is {stored.shape}. It must be square.")
            limits.check_size(self.name, self.size**2, limits.CELLS, "cells")
            values, marks = stored[()], np.append(self._missing, stored.attrs.get("NA", []))
        marks = marks.astype(
            values.dtype if values.dtype.kind == "f" else float
        )  # rounded as the values were
        return np.where(np.isin(values, marks), np.nan, values.astype(float))

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            import h5py
        except ImportError:
            remedy = "Add the extra 'omx', or: pip install h5py"
            raise InputError(
                f"{self.name}: reading OMX needs h5py, which is not installed. {remedy}."
            ) from None
        if not self.path.is_file() or self._stamp() != self._version:
            raise InputError(f"{self.path}: the file has changed or gone since it was opened. Load it again.")
        try:
            with self.path.open("rb") as stream, h5py.File(stream) as file:  # which takes no lock
                yield file
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"{self.name}: cannot be read as OMX ({error}). Export it again.") from None


ENDS = ("from", "to")
UNNAMED = ""  # the measure of a lone square matrix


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
        more = {}
        for measure in (measure for measure in measures if self.spelt(measure) is None):
            if column_key(measure) in self.faults:
                raise InputError(self.faults[column_key(measure)])
            if self.file is not None and measure in self.file:
                rows = matched(self.file.labels(self.zones), self.zones)
                more[measure] = _placed(self.file.read(measure), rows, rows, self.zones, self.name, measure)
        return replace(self, matrices={**self.matrices, **more}) if more else self

    def on(self, zones: pd.Index) -> Pairs:
        """The same for other zones, or for another order."""
        if zones.equals(self.zones):
            return self
        rows = zones.get_indexer(self.zones)
        matrices = {key: _placed(m, rows, rows, zones, self.name, key) for key, m in self.matrices.items()}
        lacking = list(zones.difference(self.zones.difference(list(self.lacking)), sort=False))
        strangers = list(self.zones[rows < 0])
        return replace(self, zones=zones, matrices=matrices, lacking=lacking, strangers=strangers)

    def complete(self, measures: Iterable[str]) -> Pairs:
        """With the measures that a model uses, once it is clear that they cover its zones."""
        if self.lacking:
            near = remedy_for(next(iter(self.lacking)), pd.Index(list(self.strangers)))
            cause = f"nothing is given for {counted(len(self.lacking), 'zone')} of the model"
            hint = (
                f" It has {names(self.strangers)}, which the model has not. {near}" if self.strangers else ""
            )
            raise InputError(
                f"{self.name}: {cause}: {names(self.lacking)}. Add the trips from and to each.{hint}"
            )
        pairs = self.including(measures)
        new = {name for name in map(pairs.spelt, measures) if name is not None} - self.reviewed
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
    codes = other_codes(given, 10.0 ** np.arange(4, 9)) | (given >= 1e9) | ((given == 0) & between)
    for start, end in np.argwhere(codes)[:1]:
        trip = f"is {as_text(float(matrix[start, end]))} from {quoted(zones[start])} to {quoted(zones[end])}"
        return f"{trip}. If that means no route, leave those cells blank, or list it in the option 'missing'."
    return None


def read_pairs(source: Any, zones: pd.Index, name: str) -> Pairs:
    """From a table, long or square; an array; a dictionary of those by measure; an OMX file; or a path."""
    limits.check_size(name, len(zones) ** 2, limits.CELLS, "pairs of zones")
    if isinstance(source, str | PathLike):
        source = OmxFile(Path(source)) if is_omx(source) else read_table(source)
    if isinstance(source, Pairs):
        return source.on(zones)
    if isinstance(source, OmxFile):
        rows = _positions(labels := source.labels(zones), zones, source.name)
        lacking, strangers = list(zones.delete(rows[rows >= 0])), list(labels[rows < 0])
        return Pairs(source.name, zones, {}, lacking, strangers, file=source, origin=source.origin)
    if isinstance(source, Mapping):
        return _of_several(source, zones, name)
    if isinstance(source, np.ndarray):
        if source.shape != (shape := (len(zones), len(zones))):
            raise InputError(f"{name}: the array's shape is {source.shape}. It must be {shape}: from by to.")
        source = pd.DataFrame(source, zones, zones)
    if isinstance(source, pd.DataFrame) and _is_square(source, zones):
        return _of_square(source.T if _is_destination(source.index.name) else source, zones, name)
    return _of_table(Table.of(source, name), zones)


def is_omx(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".omx"


def _is_destination(header: object) -> bool:
    """Whether the header of a square table's first column, such as "to \\ from", puts `to` down the rows."""
    return bool(re.match(r"(to|dest(ination)?)(?![a-z])", column_key(header)))


def _texts(labels: pd.Index) -> np.ndarray:
    return np.array([tidy(as_text(label)) for label in labels], object)


def _is_square(frame: pd.DataFrame, zones: pd.Index) -> bool:
    """Whether both axes have labels of zones, and no column holds them. It is then read all at once."""
    flat = frame.index.nlevels == frame.columns.nlevels == 1
    if not (flat and all(map(pd.api.types.is_numeric_dtype, frame.dtypes))):
        return False
    found = matched(columns := _texts(frame.columns), zones)
    others = {column_key(column) for column in columns[found < 0]}
    return bool((found >= 0).any()) and others.isdisjoint({*ENDS, "zone", "origin", "unnamed:_0"})


def _of_square(frame: pd.DataFrame, zones: pd.Index, name: str) -> Pairs:
    labels = _texts(frame.index), _texts(frame.columns)
    rows, columns = (_positions(axis, zones, name) for axis in labels)
    matrix = _placed(frame.to_numpy(float, na_value=np.nan), rows, columns, zones, name, UNNAMED)
    lacking = list(zones.delete(np.intersect1d(rows[rows >= 0], columns)))
    strangers = list(dict.fromkeys([*labels[0][rows < 0], *labels[1][columns < 0]]))
    origin = Origin(name, as_is=bool(frame.attrs.get("as_is")))
    return Pairs(name, zones, {UNNAMED: matrix}, lacking, strangers, origin=origin)


def _of_several(sources: Mapping[Any, Any], zones: pd.Index, name: str) -> Pairs:
    parts = {str(key): read_pairs(source, zones, f"{name}['{key}']") for key, source in sources.items()}
    for part in (part for part in parts.values() if list(part.matrices) != [UNNAMED]):
        raise InputError(f"{part.name}: this is not a square matrix. Give one, with zones on both axes.")
    lacking = list(dict.fromkeys(zone for part in parts.values() for zone in part.lacking))
    strangers = list(dict.fromkeys(zone for part in parts.values() for zone in part.strangers))
    origin = Origin(name, as_is=all(part.origin and part.origin.as_is for part in parts.values()))
    matrices = {key: part.matrices[UNNAMED] for key, part in parts.items()}
    return Pairs(name, zones, matrices, lacking, strangers, origin=origin)


def _of_table(table: Table, zones: pd.Index) -> Pairs:
    table = layout.data_rows(table, dict.fromkeys(ENDS, zones))
    is_square = not all(end in table for end in ENDS)
    table = _stacked(table, zones) if is_square else table
    table.unique(*ENDS)
    coded = [table._labels(end, blank_ok=False) for end in ENDS]
    starts, ends = (_positions(labels, zones, table.name)[codes] for codes, labels in coded)
    strangers = [label for _, labels in coded for label in labels[matched(labels, zones) < 0]]
    inside = (starts >= 0) & (ends >= 0)
    known = (np.intersect1d if is_square else np.union1d)(starts[starts >= 0], ends[ends >= 0])
    has_gaps = not is_square and len(known) == len(zones) and inside.sum() < len(zones) ** 2
    for row in np.flatnonzero(~inside)[:1] if has_gaps else ():  # or else they are a wider region's
        label = table._cell(ENDS[int(starts[row] >= 0)], row)
        table.doubt(row, f"no zone {quoted(label)}, and some pairs have no row. {remedy_for(label, zones)}")
    matrices, faults = {}, {}
    for column in table.others(*ENDS):
        try:
            values = _numbers(table, column)
        except InputError as error:
            if is_square:
                raise
            faults[column_key(column)] = str(error)  # it matters only if the column is used
            continue
        matrices[UNNAMED if is_square else column] = matrix = np.full((len(zones), len(zones)), np.inf)
        matrix[starts[inside], ends[inside]] = values[inside]
    strangers += [header for header in table._ignored if is_square and not is_note(header)]
    lacking, strangers = list(zones.delete(known)), list(dict.fromkeys(strangers))
    return Pairs(table.name, zones, matrices, lacking, strangers, faults, origin=table._origin)


def _stacked(table: Table, zones: pd.Index) -> Table:
    """A square table as a long one. Its first column, apart from row numbers, holds one of the ends."""
    columns = table._items()
    if columns and not any(end in table for end in ENDS):
        if table.columns and table.columns[0] != columns[0][0] and _labels_rows(table, zones):
            del columns[0]
        columns[0] = ENDS[_is_destination(columns[0][0])], columns[0][1]
    long = layout.long_form(table._derive(columns), dict.fromkeys(ENDS, zones), "value", strict=False)
    with suffixed(" A square matrix has the zones' labels as its header."):
        (long if long._across is not None else table).require(*ENDS)
    return long


def _labels_rows(table: Table, zones: pd.Index) -> bool:
    """Whether the first column that has a name holds the zones, and is not named after one."""
    header = table.columns[0]
    found = matched([header, *table._coded(header)[1]], zones) >= 0
    return not found[0] and not header[-1].isdigit() and found.sum() == len(zones)


def _numbers(table: Table, column: str) -> np.ndarray:
    """With inf for a blank, and for inf itself."""
    cells = table._use(column)
    endless = np.isposinf(cells) if cells.dtype == float else cells.isin(["inf", "Inf", "INF", np.inf])
    table = table._with({column_key(column): cells.mask(endless, np.nan if cells.dtype == float else "")})
    return table.numbers(column, default=np.inf, minimum=0)


def _positions(labels: np.ndarray, zones: pd.Index, name: str) -> np.ndarray:
    found = matched(labels, zones)
    for twice in np.flatnonzero(np.bincount(found[found >= 0]) > 1)[:1]:
        raise InputError(f"{name}: the zone {quoted(zones[twice])} stands twice. Keep one, spelt one way.")
    return found


def _placed(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, zones: pd.Index, name: str, measure: str
) -> np.ndarray:
    """The cells whose row and column are those of zones, in the zones' order."""
    matrix = np.full((len(zones), len(zones)), np.inf)
    matrix[np.ix_(rows[rows >= 0], columns[columns >= 0])] = values[np.ix_(rows >= 0, columns >= 0)]
    matrix[np.isnan(matrix)] = np.inf
    for start, end in np.argwhere(matrix < 0)[:1]:
        trip = f"{measure or 'the value'} from {quoted(zones[start])} to {quoted(zones[end])}"
        raise InputError(
            f"{name}: {trip} is {matrix[start, end]:g}. It must be 0 or more, or NaN for no trip."
        )
    return matrix

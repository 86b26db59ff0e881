"""Measures of pairs of zones as matrices, from a long table, a square one, arrays or an OMX file."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from rbsm_opt.core.input_warnings import warn_of
from rbsm_opt.errors import InputError
from rbsm_opt.tables import limits, missing
from rbsm_opt.tables.column import as_text, tidy
from rbsm_opt.tables.declared import DeclaredTable
from rbsm_opt.tables.doubts import doubt_decimal_mark
from rbsm_opt.tables.labels import matched, remedy_for
from rbsm_opt.tables.matrix import long_form
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.omx import OmxFile
from rbsm_opt.tables.reading import read_table
from rbsm_opt.tables.schema import Key, TableSchema
from rbsm_opt.tables.table import Table, table_of
from rbsm_opt.words import counted, names

ENDS = ("from", "to")
UNNAMED = ""  # the measure of a lone square matrix
_LONG = TableSchema("Pairs", {end: Key("A zone", of="zones") for end in ENDS}, unique=ENDS, others="measures")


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
        matrices = {
            key: _placed(old, rows, rows, zones, self.name, key) for key, old in self.matrices.items()
        }
        lacking = list(zones.difference(self.zones.difference(list(self.lacking)), sort=False))
        return replace(
            self, zones=zones, matrices=matrices, lacking=lacking, strangers=list(self.zones[rows < 0])
        )

    def complete(self) -> Pairs:
        """Refuse a zone that is lacking, and warn of those that are left out."""
        if self.lacking:
            near = remedy_for(next(iter(self.lacking)), pd.Index(list(self.strangers)))
            raise InputError(
                f"{self.name}: nothing is given for {counted(len(self.lacking), 'zone')} of the model: "
                f"{names(self.lacking)}. Add the trips from and to each."
                + f" {near}" * near.startswith(("Did", "There is"))
                + (f" It has {names(self.strangers)}, which the model has not." if self.strangers else "")
            )
        if not self.strangers:
            return self
        self.warn_of_strangers()
        return replace(self, strangers=())

    def warn_of_strangers(self) -> None:
        if self.strangers:
            left = (
                f"{counted(len(self.strangers), 'zone')}, whose trips are left out: {names(self.strangers)}"
            )
            known = {_bare(zone): zone for zone in self.zones}
            slips = [
                f" If {quoted(label)} is {quoted(known[_bare(label)])}, spell it so."
                for label in self.strangers
                if _bare(label) in known
            ]
            warn_of(f"{self.name}: the model lacks {left}.{''.join(slips[:1])}")


def _bare(label: str) -> str:
    """Without case, punctuation and leading zeros."""
    return re.sub(r"[\W_]", "", normalize("NFKC", label).casefold()).lstrip("0")


def read_pairs(source: Any, zones: pd.Index, name: str) -> Pairs:
    """From a table, long or square; an array; a dictionary of those by measure; an OMX file; or a path."""
    limits.check_size(name, len(zones) ** 2, limits.CELLS, "pairs of zones")
    if isinstance(source, str | PathLike):
        source = OmxFile(Path(source)) if is_omx(source) else read_table(source)
    if isinstance(source, Pairs):
        return source.on(zones)
    if isinstance(source, OmxFile):
        return _of_file(source, zones)
    if isinstance(source, Mapping):
        return _of_several(source, zones, name)
    if isinstance(source, np.ndarray):
        if source.shape != (shape := (len(zones), len(zones))):
            raise InputError(f"{name}: the array's shape is {source.shape}. It must be {shape}: from by to.")
        source = pd.DataFrame(source, zones, zones)
        return _of_square(source, zones, name)
    if isinstance(source, pd.DataFrame) and _is_square(source, zones):
        return _of_square(source.T if source.index.name == "to" else source, zones, name)
    return _of_table(table_of(source, name), zones)


def is_omx(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".omx"


def _texts(labels: pd.Index) -> np.ndarray:
    return np.array([tidy(as_text(label)) for label in labels], object)


def _is_square(frame: pd.DataFrame, zones: pd.Index) -> bool:
    """Whether both axes have labels of zones, and no column holds them."""
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1 or not frame.size:
        return False
    columns = _texts(frame.columns)
    if matched(columns[:1], zones)[0] < 0 and column_key(columns[0]) in (
        *ENDS,
        "zone",
        "origin",
        "unnamed:_0",
    ):
        return False
    numeric = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    has_ends = set(ENDS) & set(map(column_key, columns))
    return numeric and not has_ends and bool((matched(columns, zones) >= 0).any())


def _of_square(frame: pd.DataFrame, zones: pd.Index, name: str) -> Pairs:
    labels = _texts(frame.index), _texts(frame.columns)
    rows, columns = (_positions(axis, zones, name) for axis in labels)
    try:
        values = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name}: some cells are not numbers. Give numbers, with NaN for no trip.") from None
    matrix = _placed(values, rows, columns, zones, name, UNNAMED)
    lacking = zones.delete(np.intersect1d(rows[rows >= 0], columns))
    strangers = dict.fromkeys([*labels[0][rows < 0], *labels[1][columns < 0]])
    return Pairs(name, zones, {UNNAMED: matrix}, list(lacking), list(strangers))


def _of_several(sources: Mapping[Any, Any], zones: pd.Index, name: str) -> Pairs:
    parts = {str(key): read_pairs(source, zones, f"{name}['{key}']") for key, source in sources.items()}
    for part in parts.values():
        if list(part.matrices) != [UNNAMED]:
            raise InputError(f"{part.name}: this is not a square matrix. Give one, with zones on both axes.")
    lacking = dict.fromkeys(zone for part in parts.values() for zone in part.lacking)
    strangers = dict.fromkeys(zone for part in parts.values() for zone in part.strangers)
    matrices = {key: part.matrices[UNNAMED] for key, part in parts.items()}
    return Pairs(name, zones, matrices, list(lacking), list(strangers))


def _of_file(file: OmxFile, zones: pd.Index) -> Pairs:
    labels = file.labels(zones)
    rows = _positions(labels, zones, file.name)
    if not file.has_mapping:
        warn_of(f"{file.name}: there is no zone mapping, so its rows are read as the zones 1 to {file.size}.")
    return Pairs(file.name, zones, {}, list(zones.delete(rows[rows >= 0])), list(labels[rows < 0]), file=file)


def _of_table(table: Table, zones: pd.Index) -> Pairs:
    square, strangers = not all(end in table for end in ENDS), []
    if square:
        table = _stacked(table, zones)
        strangers = [header for header in table._ignored if not is_note(header)]
    table = DeclaredTable(table, _LONG, lambda _: zones)
    ends, seen = [], []
    for end in ENDS:
        labels, codes = table._coded(end, blank_ok=False)
        found = _positions(labels, zones, table.name)
        strangers += list(labels[found < 0])
        ends.append(found[codes])
        seen.append(found[found >= 0])
    inside, matrices, faults = (ends[0] >= 0) & (ends[1] >= 0), {}, {}
    for column in table.others(*ENDS):
        try:
            values = _numbers(table, column)
        except InputError as error:
            if square:
                raise
            faults[column_key(column)] = str(error)  # it matters only if the column is used
            continue
        matrices[UNNAMED if square else column] = matrix = np.full((len(zones), len(zones)), np.inf)
        matrix[ends[0][inside], ends[1][inside]] = values[inside]
    known = (np.intersect1d if square else np.union1d)(seen[0], seen[1])
    return Pairs(
        table.name, zones, matrices, list(zones.delete(known)), list(dict.fromkeys(strangers)), faults
    )


def _stacked(table: Table, zones: pd.Index) -> Table:
    """A square table as a long one. Its first column holds `from`, unless it is called `to`."""
    if not table._named:
        table.require(*ENDS)
    named = [(end, cells) for end, cells in table._named if column_key(end) in ENDS]
    rest = [(header, cells) for header, cells in table._named if column_key(header) not in ENDS]
    named = named or [("from", table._index[-1] if table._index else rest.pop(0)[1])]
    wide = table._derive(named + rest)
    wide._index = []
    long = long_form(wide, dict.fromkeys(ENDS, zones), "value", strict=False)
    if long is wide:
        absent = next(end for end in ENDS if end not in table)
        raise InputError(f"{table._missing(absent)} A square matrix has the zones' labels as its header.")
    return long


def _numbers(table: Table, column: str) -> np.ndarray:
    """With inf for a blank, and for a word such as NA or inf."""
    cells = table._column(column)
    absent = missing.words_in(cells) | cells.among({"inf", "infinity"})
    if cells.stored is not None:
        absent = absent | np.isposinf(cells.stored)
    if absent.any():
        table = table._derive([(h, cells.blanked(absent) if c is cells else c) for h, c in table._named])
    values = table.numbers(column, default=np.inf, minimum=0)
    doubt_decimal_mark(table, column)
    return values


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

"""Open Matrix (OMX) files: HDF5, with square matrices under /data and zone mappings under /lookup."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.names import column_key, matched, quoted, tidy
from rbsm_opt.tables.options import TableOptions
from rbsm_opt.tables.table import Origin
from rbsm_opt.words import names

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

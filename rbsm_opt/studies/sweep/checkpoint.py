"""Finished scenarios on disk, each under a hash of everything that its answer depends on."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from rbsm_opt import __version__
from rbsm_opt.core import Market
from rbsm_opt.core.formats import encode
from rbsm_opt.core.writing import digest
from rbsm_opt.errors import InputError
from rbsm_opt.studies.changes.change import Change
from rbsm_opt.studies.runner.attempts import CaseResult
from rbsm_opt.studies.sweep.plan import SweepPlan
from rbsm_opt.tables import Table
from rbsm_opt.tables.omx import OmxFile
from rbsm_opt.tables.options import ReadingOptions

LASTING = ("solved", "infeasible", "not converged")  # other failures may be the machine's, and are retried
TRAVEL_KEYS = ("both_ways", "matrix", "mapping", *ReadingOptions.model_fields)  # of a change to `travel`
_RECORD = re.compile(r"scenario-[0-9a-f]{64}\.(json|\d+)")


class Records:
    """Records are JSON, so that reading one runs no code. A damaged one is solved again."""

    def __init__(
        self, folder: str | PathLike[str], keys: Mapping[Any, str], lasting: Collection[str]
    ) -> None:
        """`keys` has a `key_of` for each case, and `lasting` the statuses that are worth keeping."""
        if not isinstance(folder, str | PathLike):
            raise InputError(f"checkpoint is a {type(folder).__name__}. Give the path of a folder.")
        self.folder, self._lasting = Path(folder), lasting
        self._paths = {case: self.folder / f"scenario-{key}.json" for case, key in keys.items()}

    def read(self, case: Any) -> CaseResult | None:
        try:
            record = json.loads(self._paths[case].read_bytes())
            tables = {name: pd.DataFrame(columns) for name, columns in record["tables"].items()}
            intact = record["sha256"] == key_of([record["cells"], record["tables"]])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        return CaseResult(record["cells"], tables) if intact else None

    def write(self, case: Any, outcome: CaseResult) -> None:
        if outcome.cells["status"] not in self._lasting:
            return
        tables = {name: table.to_dict("list") for name, table in outcome.tables.items()}
        record = {"cells": outcome.cells, "tables": tables, "sha256": key_of([outcome.cells, tables])}
        draft = self._paths[case].with_suffix(f".{os.getpid()}")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(record))
            draft.replace(self._paths[case])
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be written ({error.strerror}). Free space, or choose another folder."
            ) from None


class Checkpoint(Records):
    def __init__(
        self, folder: str | PathLike[str], market: Market, plan: SweepPlan, options: Mapping[str, Any]
    ) -> None:
        common, fingerprint = key_of([market_key(market), options, plan.tables]), cache(_fingerprint)
        cases = filter(None, [*plan.cases, plan.baseline])
        keys = {case: key_of([common, *map(fingerprint, case.changes)]) for case in cases}
        super().__init__(folder, keys, LASTING)


def market_key(market: Market) -> str:
    if any(map(callable, market.settings.values())):
        raise InputError(
            "A checkpoint cannot tell one Python function from another. Use a named utility, or none."
        )
    files = sorted(market.files().items())
    return key_of([__version__, *(key_of([name, encode(name, part)]) for name, part in files)])


def discard(folder: Path) -> None:
    """Remove a checkpoint's records, and its folder if nothing else is in it."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if _RECORD.fullmatch(path.name):
                path.unlink()
        folder.rmdir()


def _fingerprint(change: Change) -> str:
    if callable(change.value):
        raise change.source.error(change.verb, "a checkpoint cannot tell one Python function from another.")
    value = change.value
    if isinstance(value, pd.DataFrame):  # the index of a square matrix has its labels
        value = encode(
            "rows.csv", value.reset_index(allow_duplicates=True) if change.table == "travel" else value
        )
    if change.table == "travel":
        stated = {key: item for key, item in change.source.to_dict().items() if key in TRAVEL_KEYS}
        value = [
            stated,
            digest(change.file) if change.file else None,
            None if isinstance(value, Table | OmxFile) else value,
        ]
    return key_of([change.verb, value, change.setting, change.table, change.column, change.where])


def key_of(parts: Iterable[Any]) -> str:
    def other(part: Any) -> str:
        return hashlib.sha256(part).hexdigest() if isinstance(part, bytes) else repr(part)

    return hashlib.sha256(json.dumps(list(parts), default=other).encode()).hexdigest()

"""Finished cases on disk, each under a hash of everything that its answer depends on."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from rbsm_opt.core import VERSION, Market
from rbsm_opt.core.formats import encode
from rbsm_opt.errors import InputError
from rbsm_opt.scenarios.runner.attempts import CaseResult

_RECORD = re.compile(r"scenario-[0-9a-f]{64}\.(json|\d+)")


class Records:
    """Records are JSON, so that reading one runs no code. A damaged one is solved again."""

    def __init__(self, folder: str | PathLike[str], keys: Mapping[Any, str]) -> None:
        """`keys` has a `key_of` for each case."""
        if not isinstance(folder, str | PathLike):
            raise InputError(f"checkpoint is a {type(folder).__name__}. Give the path of a folder.")
        self.folder = Path(folder)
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
        if outcome.cells["status"] in (
            "invalid",
            "crashed",
        ):  # perhaps the machine's fault: retry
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


def market_key(market: Market) -> str:
    if any(map(callable, market.settings.values())):
        raise InputError(
            "A checkpoint cannot tell one Python function from another. Use a named utility, or none."
        )
    files = sorted(market.files().items())
    return key_of([VERSION, *(key_of([name, encode(name, part)]) for name, part in files)])


def discard(folder: Path) -> None:
    """Remove a checkpoint's records, and its folder if nothing else is in it."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if _RECORD.fullmatch(path.name):
                path.unlink()
        folder.rmdir()


def key_of(parts: Iterable[Any]) -> str:
    def other(part: Any) -> str:
        return hashlib.sha256(part).hexdigest() if isinstance(part, bytes) else repr(part)

    return hashlib.sha256(json.dumps(list(parts), default=other).encode()).hexdigest()

"""What a scenario's answer depends on, and so what tells its record from another's."""

from collections.abc import Mapping
from functools import cache
from os import PathLike
from typing import Any

import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.core.formats import encode
from rbsm_opt.core.writing import digest
from rbsm_opt.scenarios.changes.change import Change
from rbsm_opt.scenarios.runner.records import Records, key_of, market_key
from rbsm_opt.scenarios.sweep.plan import SweepPlan
from rbsm_opt.tables import Table
from rbsm_opt.tables.omx import OmxFile
from rbsm_opt.tables.options import ReadingOptions

TRAVEL_KEYS = ("both_ways", "matrix", "mapping", *ReadingOptions.names())  # of a change to `travel`


def records_in(
    folder: str | PathLike[str], market: Market, plan: SweepPlan, options: Mapping[str, Any]
) -> Records:
    common, fingerprint = key_of([market_key(market), options, plan.tables]), cache(_fingerprint)
    cases = filter(None, [*plan.cases, plan.baseline])
    return Records(folder, {case: key_of([common, *map(fingerprint, case.changes)]) for case in cases})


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

"""Snapshots from a folder of results, which lacks the model that they came from."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import Array, data_of
from rbsm_opt.studies.appraise.snapshot import Snapshot, spread
from rbsm_opt.tables import Files

OPTION = ("zone", "type")
REMEDY = "Give a land model's folder, or the results of solve, forecast or optimize."


def summary_in(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    except OSError:
        raise InputError(f"{folder}: there is neither a model.toml nor a summary.json. {REMEDY}") from None
    except ValueError as error:
        raise InputError(f"{folder}: summary.json cannot be read ({error}). Solve again.") from None
    kind = summary.get("kind") if isinstance(summary, dict) else None
    if kind not in ("land", "forecast", "policy"):
        raise InputError(f"{folder}: these results are of kind '{kind}'. {REMEDY}")
    return summary


def of_folder(
    folder: Path, summary: dict[str, Any], model: LandMarket | None
) -> Iterator[tuple[Any, Snapshot]]:
    """By period, which is None for a single equilibrium. `model` lends its groups and incomes."""
    files, dated = Files(folder), summary["kind"] == "forecast"

    def column(table: str, name: str, *keys: str, **options: Any) -> pd.Series:
        found = files.table(table)
        found.unique(*["period"] * dated, *keys)
        periods = found.numbers("period").astype(int) if dated else np.zeros(len(found), int)
        index = pd.MultiIndex.from_arrays([periods, *map(found.labels, keys)], names=["period", *keys])
        return pd.Series(found.numbers(name, **options), index)

    location = column("location", "count", "agent", *OPTION, minimum=0)
    rents = column("rents", "rent", *OPTION, default=np.nan)
    units = column("rents", "units", *OPTION, minimum=0)
    built = column("supply", "new_units", "supplier", *OPTION).groupby(["period", *OPTION]).sum()
    levels = column("households" if dated else "bid_levels", "level", "agent", default=np.nan)
    zones, types, agents = (location.index.unique(key) for key in (*OPTION, "agent"))
    for table in rents, built, levels:
        for axis in (axis for axis in (zones, types, agents) if axis.name in table.index.names):
            if len(strangers := table.index.unique(axis.name).difference(axis)):
                raise InputError(f"{folder}: location.csv has no {axis.name} '{strangers[0]}'. Solve again.")
    if len(lacking := location.droplevel("agent").index.difference(rents.index)):
        _, zone, kind = lacking[0]
        raise InputError(f"{folder}: rents.csv has no row for '{kind}' in '{zone}'. Solve again.")
    burden = files.optional("rent_burden")
    if (burden is not None and "limit" in burden) or (model is not None and data_of(model).budget):
        levels *= np.nan  # under budgets a level is no measure of surplus

    for period in location.index.unique("period"):

        def at(table: pd.Series, *axes: pd.Index, absent: float = 0.0, period: int = period) -> Array:
            return spread(table[table.index.get_level_values("period") == period], *axes, absent=absent)

        located = at(location, zones, types, agents)
        snapshot = Snapshot(
            zones,
            types,
            agents,
            located,
            rents=at(rents, zones, types, absent=np.nan),
            built=at(built, zones, types),
            vacant=(at(units, zones, types) - located.sum(axis=2)).round(6).clip(min=0),
            surplus=-at(levels, agents, absent=np.nan),
            welfare=_number(summary, "welfare"),
            residual=_number(summary, "residual"),
            rent_level_held=bool(summary.get("rent_level_held", summary.get("relative_rents"))),
        )
        if model is not None:
            _require_labels(folder, model, zones, agents)
            data = data_of(model)
            anchored = data.free_entry or bool(data.rent_levels) or data.reserve_rent is not None
            snapshot = snapshot.described_by(model, bool(summary.get("relative_rents", not anchored)))
        yield period if dated else None, snapshot


def _number(summary: dict[str, Any], key: str) -> float:
    return float(value) if isinstance(value := summary.get(key), int | float) else np.nan


def _require_labels(folder: Path, model: LandMarket, zones: pd.Index, agents: pd.Index) -> None:
    for theirs, known in (zones, data_of(model).zones), (agents, data_of(model).agents):
        if len(strangers := theirs.difference(known)):
            raise InputError(
                f"{folder}: the model has no {theirs.name} '{strangers[0]}'. Give the one that was solved."
            )

"""Snapshots from a folder of results, with the model that was solved if the folder holds it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.snapshot import Snapshot, along_path, spread
from rbsm_opt.core import Market, writing
from rbsm_opt.errors import InputError
from rbsm_opt.forecasting.result import BY_PERIOD
from rbsm_opt.land import LandMarket
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, by_agent
from rbsm_opt.land.market import data_of
from rbsm_opt.land.measures import surplus
from rbsm_opt.loading import load
from rbsm_opt.tables import Files

OPTION = ("zone", "type")
REMEDY = "Give a land model's folder, or the results of solve, forecast or optimize."


def summary_in(folder: Path) -> dict[str, Any]:
    summary = writing.summary_in(folder, REMEDY)
    kind = summary.get("kind")
    if kind not in ("land", "forecast", "policy"):
        raise InputError(f"{folder}: these results are of kind '{kind}'. {REMEDY}")
    return summary


def of_folder(folder: Path, summary: dict[str, Any], lent: LandMarket | None) -> dict[Any, Snapshot]:
    """By period, which is None for a single equilibrium. `lent` serves if the folder holds no model."""
    files, dated = Files(folder), summary["kind"] == "forecast"

    def column(table: str, name: str, *keys: str, **options: Any) -> pd.Series:
        found = files.table(table)
        found.unique(*["period"] * dated, *keys)
        periods = found.numbers("period").astype(int) if dated else np.zeros(len(found), int)
        index = pd.MultiIndex.from_arrays([periods, *map(found.labels, keys)], names=["period", *keys])
        return pd.Series(found.numbers(name, **options), index)

    location = column("location", "count", "agent", *OPTION, minimum=0)
    rents = column("rents", "rent", *OPTION, default=np.nan)
    new = column("supply", "new_units", "supplier", *OPTION)
    listed = "rents" if dated else "vacancy"
    vacant = column(listed, "vacant", *OPTION, minimum=0) if files.optional(listed) else rents[:0]
    levels = column("households" if dated else "bid_levels", "level", "agent", default=np.nan)
    if len(lacking := location.droplevel("agent").index.difference(rents.index)):
        _, zone, kind = lacking[0]
        raise InputError(f"{folder}: rents.csv has no row for '{kind}' in '{zone}'. Solve again.")

    cities, periods = dict[Any, Snapshot](), location.index.unique("period")
    held = "held" if summary.get("rent_level_held") else "market"
    bases = summary.get("rent_basis", ["relative" if summary.get("relative_rents") else held] * len(periods))
    for period, basis in zip(periods.tolist(), bases, strict=True):

        def at(table: pd.Series, *axes: pd.Index, absent: float = 0.0, period: int = period) -> Array:
            for axis in axes:
                if len(strangers := table.index.unique(axis.name).difference(axis)):
                    raise InputError(f"{folder}: the {axis.name} '{strangers[0]}' is unknown. Solve again.")
            return spread(table[table.index.get_level_values("period") == period], *axes, absent=absent)

        place = folder / (f"{BY_PERIOD}/{period}" if dated else "solved")
        model = land(load(place)) if (place / "model.toml").exists() else None
        if model is None:
            zones, types, agents = (location.index.unique(key) for key in (*OPTION, "agent"))
            suppliers = new.index.unique("supplier")
        else:
            data = data_of(model)
            zones, types, agents, suppliers = data.zones, data.types, data.agents, data.suppliers
        city = Snapshot(
            zones,
            types,
            agents,
            at(location, zones, types, agents),
            rents=at(rents, zones, types, absent=np.nan),
            new=at(new, zones, types, suppliers),
            vacant=at(vacant, zones, types),
            surplus=-at(levels, agents, absent=np.nan),
            welfare=_number(summary, "welfare"),
            residual=_number(summary, "residual"),
            rent_basis=basis,
        )
        if model is None:
            city = _without_model(city, files, lent)
        elif dated:  # it depends on who moved and where to, which no other table says
            each = column("households", "surplus", "agent", default=np.nan)
            city = replace(city.solving(model), surplus=at(each, agents))
        else:
            solved = City(
                data, city.located, city.new, city.vacant, city.rents, -city.surplus, city.new, city.new
            )
            city = replace(city.solving(model), surplus=surplus(solved))
        cities[period if dated else None] = city
    whole = dated and not any(city.preferences.empty for city in cities.values())
    return dict(along_path(cities)) if whole else cities


def _without_model(city: Snapshot, files: Files, lent: LandMarket | None) -> Snapshot:
    """What a folder of an earlier release tells. The model that is lent may be that of the other case."""
    burden = files.optional("rent_burden")
    if (burden is not None and "limit" in burden) or (lent is not None and data_of(lent).cutoffs):
        city = replace(city, surplus=np.nan * city.surplus)  # under budgets a level is no measure of it
    if lent is None:
        return city
    data = data_of(lent)
    for theirs, known in (city.zones, data.zones), (city.agents, data.agents):
        if len(strangers := theirs.difference(known)):
            raise InputError(
                f"{files.path}: the model has no {theirs.name} '{strangers[0]}'. Give the one solved."
            )
    city, spending = city.described_by(lent), files.optional("spending")
    if spending is None or data.incomes is None:
        return city
    # Spending is income and subsidy less rent (eq. 18), so it shows whether the model's were those solved.
    keys = pd.MultiIndex.from_arrays(list(map(spending.labels, ("agent", *OPTION))), names=["agent", *OPTION])
    left, subsidies = (
        spread(values.reindex(keys), city.zones, city.types, city.agents)
        for values in (
            pd.Series(spending.numbers("spending", default=0), keys),
            by_agent(data, data.subsidies, "value"),
        )
    )
    incomes = data.incomes[data.agents.get_indexer(city.agents)]
    same = np.isclose(left + city.rents[..., None], incomes + subsidies)[city.located > 0].all()
    return replace(city, incomes=incomes, subsidies=subsidies) if same else city


def land(market: Market) -> LandMarket:
    if not isinstance(market, LandMarket):
        raise InputError(
            f"Appraisals are of land models, and this is of kind '{market.kind}'. Load a land model."
        )
    return market


def _number(summary: dict[str, Any], key: str) -> float:
    return float(value) if isinstance(value := summary.get(key), int | float) else np.nan

"""The cases of whatever `appraise` is given: a model, a result, a policy, or a folder of any of them.

A folder may lack its model, because an early release wrote it or because the model had a user's mechanism.
Its city then has labels but no input, and whatever needs the input comes out as NaN.
"""

from dataclasses import fields, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.cases import Case, accounted, cases_of
from rbsm_opt.core import Market
from rbsm_opt.core.writing import summary_in
from rbsm_opt.errors import InputError
from rbsm_opt.forecasting import Forecast, forecast
from rbsm_opt.forecasting.markets import faded
from rbsm_opt.forecasting.period import whole_city
from rbsm_opt.forecasting.result import BY_PERIOD
from rbsm_opt.land import City, LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments
from rbsm_opt.scenarios.markets import UNSTABLE
from rbsm_opt.tables import Files
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import listing

KEYS = ("zone", "type", "agent", "supplier")
REMEDY = "Give a land model's folder, or the results of solve, forecast or optimize."
Side = tuple[list[Case], list[str]]  # its cases, and their warnings


def read(source: Any, scenario: Document | None, lent: LandMarket | None, base: list[Case]) -> Side:
    """People move against any `base` cases."""
    summary = source.summary() if hasattr(source, "optimum") else {}  # of a policy
    if isinstance(source, str | PathLike):
        if not (path := Path(source)).exists():
            raise InputError(f"There is no folder {path}. {REMEDY}")
        if path.is_file() or (path / "model.toml").exists():
            source = load(path)
        else:
            summary = summary_in(path, REMEDY)
            if (source := _to_solve_again(path, summary, scenario)) is None:
                return _stored(path, summary, lent)
    source = getattr(source, "optimum", source)
    if isinstance(source, LandResult) and scenario is not None:
        source = source.market.replace(start=source)
    if isinstance(source, Market):
        source = land(source).solve("newton") if scenario is None else _forecast(land(source), scenario, base)
    if not isinstance(source, LandResult | Forecast):
        raise InputError(f"A {type(source).__name__} cannot be appraised. Give a land result or a forecast.")
    if isinstance(source, LandResult) and not source.stable:
        raise InputError(f"It is not appraised, as {UNSTABLE}")
    cost = arguments("summary.json", cost=summary.get("project_cost", 0.0)).required("cost")
    return [replace(case, project_cost=cost) for case in cases_of(source)], list(source.warnings)


def _forecast(market: LandMarket, scenario: Document, base: list[Case]) -> Forecast:
    rules = {case.period: Migration.of(case.city.data) for case in base if case.period is not None}
    levels = {year: pd.Series(rule.outside, base[0].city.data.agents) for year, rule in rules.items() if rule}
    if not levels or data_of(market).mobile is None:
        return forecast(market, scenario)
    return forecast(market, scenario, baseline=pd.concat(levels, names=["period"]).to_frame("outside"))


def land(market: Market) -> LandMarket:
    if not isinstance(market, LandMarket):
        raise InputError(f"This model is of kind '{market.kind}'. Only a land model can be appraised.")
    return market


# Folders of results


def _model_in(folder: Path, summary: dict[str, Any]) -> LandMarket | None:
    """No folder holds a mechanism, so a model beside results that had one is not the one solved."""
    return land(load(folder)) if (folder / "model.toml").exists() and not summary.get("mechanisms") else None


def _to_solve_again(folder: Path, summary: dict[str, Any], scenario: Document | None) -> LandMarket | None:
    """The model that a policy or a calibration led to, or that of a single result which is to be forecast."""
    if (kind := summary.get("kind")) not in ("land", "forecast", "policy"):
        raise InputError(f"{folder}: these results are of kind '{kind}'. {REMEDY}")
    if model := _model_in(folder / "model", summary):
        return model.replace(start=folder) if kind == "policy" else model
    if scenario is None or kind == "forecast":
        return None
    if kind == "land" and (model := _model_in(folder / "solved", summary)):  # a policy's is its baseline
        return model.replace(start=folder)
    raise InputError(f"{folder}: these results do not hold their model. To forecast them, give the model.")


def _stored(folder: Path, summary: dict[str, Any], lent: LandMarket | None) -> Side:
    if not (summary.get("stability") or {}).get("stable", True):
        raise InputError(f"It is not appraised, as {UNSTABLE}")
    warnings = list(summary["warnings"]) if isinstance(summary.get("warnings"), list) else []
    if own := summary.get("mechanisms"):
        warnings.append(f"No folder can hold your {listing(own)}. For all gains, appraise results in Python.")
    tables, cases = _Tables(folder, summary), []
    numbers = pd.to_numeric(pd.Series(summary).reindex(["residual", "welfare"]), errors="coerce")
    held = "held" if summary.get("rent_level_held") else "market"
    single = "relative" if summary.get("relative_rents") else held
    bases = summary.get("rent_basis", [single] * len(tables.years))
    for n, (year, model, basis) in enumerate(zip(tables.years, tables.models, bases, strict=True)):
        cases.append(Case(year, tables.city(n, lent), model or lent, basis, numbers["residual"]))
    if all(tables.models):
        return accounted(cases), warnings
    known: Any = {"welfare": numbers["welfare"], "others": np.nan if own else 0.0}
    return [replace(case, **known, early_levels=tables.is_early) for case in cases], warnings


class _Tables:
    """A folder's tables as arrays. Their first axis is the period, even if there is only one."""

    def __init__(self, folder: Path, summary: dict[str, Any]) -> None:
        self.files, self.dated = Files(folder), summary["kind"] == "forecast"
        location = self.files.table("location")
        labels = {key: location.labels(key) for key in ("zone", "type", "agent")}
        labels["supplier"] = self.files.table("supply").labels("supplier")
        self.years: list[Any] = [None]
        self.models = [_model_in(folder / "solved", summary) if summary["kind"] == "land" else None]
        if self.dated:
            labels["period"] = location.labels("period")
            self.years = pd.unique(location.numbers("period").astype(int)).tolist()
            self.models = [_model_in(folder / BY_PERIOD / str(year), summary) for year in self.years]
        if model := self.models[0]:  # all periods have the same labels
            labels |= {key: getattr(data_of(model), f"{key}s").to_numpy() for key in KEYS}
        self.axes = {key: pd.Index(pd.unique(cells), name=key) for key, cells in labels.items()}

        self.located = self.array("location", "count", "zone", "type", "agent", minimum=0)
        self.new = self.array("supply", "new_units", "zone", "type", "supplier")
        self.rents = self.array("rents", "rent", "zone", "type", absent=np.inf, default=np.nan)
        if self.located[np.isinf(self.rents)].any():
            raise InputError(f"{folder}: rents.csv has no row for some options with agents. Solve again.")
        self.rents[np.isinf(self.rents)] = np.nan
        for before, rents in pairwise(self.rents):  # stayers count at the latest that is known
            np.copyto(rents, before, where=np.isnan(rents))
        self.vacant = self.optional("vacancy", "vacant", minimum=0)
        self.gaps = self.optional("capped_rents", "gap")
        # A forecast's surplus depends on who moved and where to, which only its own column tells.
        name = "households" if self.dated else "bid_levels"
        self.has_surplus = "surplus" in self.files.table(name)
        self.is_early = self.dated and not self.has_surplus
        column, sign = ("surplus", -1) if self.has_surplus else ("level", 1)
        self.levels = sign * self.array(name, column, "agent", absent=np.nan, default=np.nan)

    def array(self, name: str, column: str, *keys: str, absent: float = 0.0, **rules: Any) -> Array:
        table, keys = self.files.table(name), ("period", *keys) if self.dated else keys
        table.unique(*keys)
        values = np.full([len(self.axes[key]) for key in keys], absent)
        values[*(table.positions(key, self.axes[key]) for key in keys)] = table.numbers(column, **rules)
        return values if self.dated else values[None]

    def optional(self, name: str, column: str, **rules: Any) -> Array:
        """A column by option, which is 0 if it is absent. A forecast has them all in its table of rents."""
        name = "rents" if self.dated else name
        if (table := self.files.optional(name)) is None or column not in table:
            return np.zeros(self.rents.shape)
        return self.array(name, column, "zone", "type", **rules)

    def city(self, n: int, lent: LandMarket | None) -> City:
        """That of the nth period."""
        arrays, levels = (self.located[n], self.new[n], self.vacant[n], self.rents[n]), self.levels[n]
        if (model := self.models[n]) is not None:
            data = data_of(faded(model, self.years, self.years[n]) if self.dated else model)
            city = replace(whole_city(data, *arrays, -levels), cap_gaps=self.gaps[n])
            return city if self.has_surplus else replace(city, levels=levels)
        burden = self.files.optional("rent_burden")
        if not self.has_surplus and ((burden and "limit" in burden) or (lent and data_of(lent).cutoffs)):
            levels = np.nan * levels  # under budgets a level alone is no measure of the surplus
        unknown: Any = dict.fromkeys(part.name for part in fields(LandData))
        known = {f"{key}s": self.axes[key] for key in KEYS} | {"counts": self.located[n].sum(axis=(0, 1))}
        known |= {"mechanisms": (), "subsidies": np.nan} | (self._lent(data_of(lent)) if lent else {})
        return City(LandData(**unknown | known), *arrays, levels, np.zeros(0), np.zeros(0))

    def _lent(self, data: LandData) -> dict[str, Any]:
        """Its incomes and subsidies, if they were those solved. The model may be that of the other case."""
        for own, theirs in (self.axes["zone"], data.zones), (self.axes["agent"], data.agents):
            for label in own.difference(theirs):
                cause = f"the model has no {own.name} '{label}'"
                raise InputError(f"{self.files.path}: {cause}. Give the one solved.")
        if self.files.optional("spending") is None or data.incomes is None:
            return {}
        places = [getattr(data, f"{key}s").get_indexer(self.axes[key]) for key in KEYS[:3]]
        incomes, subsidies = data.incomes[places[2]], data.subsidies[np.ix_(*places)]
        # Spending is income and subsidy less rent (eq. 18), so it tells.
        spent = self.array("spending", "spending", *KEYS[:3], default=0) + self.rents[..., None]
        same = np.isclose(spent, incomes + subsidies)[self.located > 0].all()
        return {"incomes": incomes, "subsidies": subsidies} if same else {}

"""Each side of an appraisal as a `City` for each period: from a solve, a forecast or a stored folder.

All money is a flow for the time that one rent is paid for. So along a forecast the cost and the subsidy of a
new unit recur, as its rent does:

    welfare[t] = welfare(city[t]) - sum_(s < t) (building_cost(city[s]) - site_values(city[s]))

Stayers count like movers: at the period's rents, with their cluster's surplus, and with any term in bids.

A folder may lack its model, because an early release wrote it or because the model had a user's mechanism.
Its city then has labels but no input, and whatever needs the input comes out as NaN.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.core.writing import summary_in
from rbsm_opt.errors import InputError
from rbsm_opt.forecasting import Forecast, forecast
from rbsm_opt.forecasting.markets import faded
from rbsm_opt.forecasting.result import BY_PERIOD, whole_city
from rbsm_opt.land import City, LandMarket, LandResult, measures
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.result import rent_basis
from rbsm_opt.land.values import land_values, net_rents
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments, ratio
from rbsm_opt.scenarios.markets import UNSTABLE, preferences
from rbsm_opt.tables import Files
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import listing

KEYS = ("zone", "type", "agent", "supplier")
REMEDY = "Give a land model's folder, or the results of solve, forecast or optimize."


@dataclass(frozen=True, eq=False)
class Case:
    """A city with its accounts. Their defaults are what is known without the model."""

    period: Any  # a year, or None for a single equilibrium
    city: City
    market: LandMarket | None  # for groups and maps: it may only have been lent
    rent_basis: str
    residual: float
    preferences: pd.Series = field(default_factory=pd.Series)
    welfare: float = np.nan
    others: float = 0.0  # what users' mechanisms add to welfare, and no price passes on
    agents: float = np.nan  # their part in welfare
    builders: float = np.nan  # their profits in this period, with the value of sites and permits
    building_outlay: Any = np.nan  # [zone, type], for all that has been built so far, less owners' taxes
    tolls: float = 0.0
    tenancies: float = 0.0  # what tenants would pay on top of capped rents
    land_values: Any = np.nan  # [zone, type], after the cost of all that has been built so far
    home_values: Any = np.nan  # [zone, type]: what a unit of the base year's stock, or its site, earns
    project_cost: float = 0.0  # of those that a policy funds, which `welfare` leaves out
    early_levels: bool = False  # early releases gave the levels of movers another zero

    @property
    def has_model(self) -> bool:
        return not self.preferences.empty

    @property
    def has_owners(self) -> bool:
        """Whether the owners of the stock can be told apart from builders."""
        return self.period is None and bool(self.city.data.free_entry)


def cases_of(result: LandResult | Forecast) -> list[Case]:
    if isinstance(result, LandResult):
        return _accounted([Case(None, result.city, result.market, rent_basis(result), result.residual)])
    periods = [(period, max(period.residuals.values())) for period in result.periods.values()]
    return _accounted(Case(one.year, one.city, one.model, one.rent_basis, error) for one, error in periods)


def _accounted(cases: Iterable[Case]) -> list[Case]:
    """Successive cases, each with the model that was solved, and now with their accounts."""
    found, earlier_cost, outlay = list[Case](), 0.0, np.zeros(1)
    sunk = np.zeros(1)  # what earlier building and clearing add to land values
    surviving, sites = np.ones(1), np.zeros(1)  # of a unit of the base year's stock
    for case in cases:
        assert case.market is not None
        city = case.city
        # A mechanism with a cost may also value what stands. That is no cost of building, and must not recur.
        standing = measures.building_cost(replace(city, new_units=0 * city.new_units))
        standing = np.nan_to_num(standing, posinf=0.0, neginf=0.0)  # as 0 ln 0 is 0
        cost = float(measures.building_cost(city) - standing)
        outlay = outlay + (city.new_units * city.data.construction_subsidies).sum(axis=2)
        before = found[-1].city.units if found else city.data.stock
        sites = sites + surviving * ratio(measures.site_values(city), np.maximum(before, city.data.stock))
        surviving = surviving * (1 - ratio(before - (city.units - city.new), before).clip(0, 1))
        values = land_values(city) if city.data.free_entry else np.nan
        accounted = replace(
            case,
            preferences=preferences(case.market, case.rent_basis == "relative"),
            welfare=measures.welfare(city) - earlier_cost,
            others=float(measures.other_gains(city) - standing),
            tolls=float(measures.tolls(city)),
            agents=measures.agents_gain(city),
            builders=(city.new * net_rents(city) + outlay).sum() - cost,
            building_outlay=outlay - measures.owner_taxes(city),
            tenancies=measures.tenancy_values(city).sum(),
            land_values=values + sunk,
            home_values=surviving * net_rents(city) + sites,
        )
        found.append(accounted)
        sunk = sunk + values - city.units * net_rents(city)
        earlier_cost += cost - measures.site_values(city).sum()
    return found


def read(
    source: Any, scenario: Document | None, lent: LandMarket | None, base: list[Case]
) -> tuple[list[Case], list[str]]:
    """The cases of whatever `appraise` takes, and their warnings. People move against any `base` cases."""
    summary = source.summary() if hasattr(source, "optimum") else {}  # of a policy
    if isinstance(source, str | PathLike):
        path = Path(source)
        if not path.exists():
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


def _stored(folder: Path, summary: dict[str, Any], lent: LandMarket | None) -> tuple[list[Case], list[str]]:
    if not (summary.get("stability") or {}).get("stable", True):
        raise InputError(f"It is not appraised, as {UNSTABLE}")
    warnings = list(summary["warnings"]) if isinstance(summary.get("warnings"), list) else []
    if own := summary.get("mechanisms"):
        warnings.append(f"No folder can hold your {listing(own)}. For all gains, appraise results in Python.")
    tables = _Tables(folder, summary)
    held = "held" if summary.get("rent_level_held") else "market"
    single = "relative" if summary.get("relative_rents") else held
    bases, residual = summary.get("rent_basis", [single] * len(tables.years)), _number(summary, "residual")
    cities = [tables.city(n, lent) for n in range(len(tables.years))]
    parts = zip(tables.years, cities, tables.models, bases, strict=True)
    cases = [Case(year, city, model or lent, basis, residual) for year, city, model, basis in parts]
    if all(tables.models):
        return _accounted(cases), warnings
    known: Any = {"welfare": _number(summary, "welfare"), "others": np.nan if own else 0.0}
    return [replace(case, **known, early_levels=tables.is_early) for case in cases], warnings


def _number(summary: dict[str, Any], key: str) -> float:
    return float(value) if isinstance(value := summary.get(key), int | float) else np.nan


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
        for _, z, v in np.argwhere(np.isinf(self.rents) & self.located.any(axis=3)):
            option = f"'{self.axes['type'][v]}' in '{self.axes['zone'][z]}'"
            raise InputError(f"{folder}: rents.csv has no row for {option}. Solve again.")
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

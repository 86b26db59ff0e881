"""What a change does, to whom and where: two solved models or forecasts side by side.

`cases` reads each side, and `tables` compares the two in one period. Here the periods are put together. Over
the whole path, money is a present value,

    sum_t gain[t] / (1 + discount) ^ (t - base year),       over every year t

and a year between two periods has a gain on the straight line between theirs.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from re import sub
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.account import Account, span
from rbsm_opt.appraisal.cases import Case, cases_of, land, read
from rbsm_opt.appraisal.tables import COLUMNS, FLOWS, MONEY, Pair
from rbsm_opt.appraisal.tenure import TENURES, tenures
from rbsm_opt.core import Market, Overview, Result, Run, units_of
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.measures import submarkets_of
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments
from rbsm_opt.scenarios.markets import UNLIKE, groups_of
from rbsm_opt.tables import column_key
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import listing, names

__all__ = ["Appraisal", "appraise"]

Source = Market | Result | str | PathLike[str]

DISCOUNT = 0.03  # a year; assumed
NOISE = 1e-7  # a change that is this small beside its levels is the solver's rounding


class Appraisal(Result):
    """What a change does, to whom and where. Made by `appraise`.

    Its tables have a row for each measure, with its `base`, `changed` and `change`. Those of forecasts have
    `period` as their first level, and `whole_path` has the same tables for all periods together.

    Parameters
    ----------
    base, changed
        Each side's periods, as `appraise` reads them. Those that both have are compared.
    cost, discount
        As in `appraise`.

    Attributes
    ----------
    discount : float
        The yearly rate of the present values in `whole_path`.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(self, base: list[Case], changed: list[Case], cost: float, discount: float) -> None:
        changed = [replace(case, project_cost=case.project_cost + cost) for case in changed]
        unmatched = [str(case.period) for case in base[len(changed) :] + changed[len(base) :]]
        pairs = list(zip(base, changed, strict=False))
        self._cases = [case for pair in pairs for case in pair]
        submarkets = submarkets_of(self._cases)
        self._pairs = {old.period: Pair(old, new, submarkets) for old, new in pairs}
        self.discount, self._summed = discount, False
        self.run, self.residual = Run("appraisal", "NumPy", 0, 0.0), max(one.residual for one in self._cases)
        self.warnings = tuple(self._doubts(unmatched))

    def _doubts(self, unmatched: list[str]) -> Iterator[str]:
        if unmatched:
            yield f"Only one of the forecasts has {listing(unmatched)}, which is left out."
        pairs = self._pairs.values()
        if not all(pair.same_people for pair in pairs):
            yield "The clusters' counts differ, so welfare is blank. Benefits are those of the base's agents."
        closed = [pair.changed for pair in pairs if pair.same_people and not pair.migrates]
        if any(case.period is not None and case.city.data.mobile is not None for case in closed):
            yield "Nobody moves because of the change. Forecast the changed model with a baseline."
        if not all(pair.comparable for pair in pairs):
            yield f"Gains and welfare are blank: {UNLIKE}."
        if len(unknown := (tenure := tenures(self._cases[0])).index[~tenure.isin(TENURES)]):
            cause = f"Owner-occupiers are not told apart, as the tenure of {names(unknown)} is not known"
            yield f"{cause}. In types, give each the tenure 'owned' or 'rented'."
        if not all(case.has_model for case in self._cases):
            yield (
                "These results do not hold their model. What needs it is blank, segregation is of those who "
                "bid, and both cases are taken to have the same tastes. For the whole table, give the models."
            )

    @cached_property
    def _weights(self) -> Array:
        return present_value_weights([period or 0 for period in self._pairs], self.discount)

    def _stacked(self, table: Callable[[Pair], pd.DataFrame]) -> pd.DataFrame:
        """A table of each period, or of the whole path. One without measures is all money."""
        tables = {period: table(pair) for period, pair in self._pairs.items()}
        if None in tables:
            return tables[None]
        if not self._summed:
            return pd.concat(tables, names=["period"])
        total = tables[max(tables)].copy()
        values = np.array([one.reindex(total.index) for one in tables.values()])
        present = np.tensordot(self._weights, values, 1)
        if "measure" not in total.index.names:
            return pd.DataFrame(present, total.index, total.columns)
        measure = total.index.get_level_values("measure")
        total[measure.isin(FLOWS)] = values.sum(axis=0)[measure.isin(FLOWS)]
        total[measure.isin(MONEY)] = present[measure.isin(MONEY)]
        return total.dropna(how="all")

    @property
    def whole_path(self) -> "Appraisal":
        """Of forecasts, the appraisal of all periods together. Its tables have no `period`.

        `built` is the sum over the periods. Gains, welfare and outlay are present values in the base year,
        with one rent a year: multiply by 12 if rents are monthly. The rest is as in the last period.
        """
        whole = copy(self)
        whole._summed = True
        return whole

    @property
    def market(self) -> LandMarket | None:
        """The model whose zones the maps show."""
        return next((case.market for case in self._cases if case.market), None)

    @cached_property
    def _areas(self) -> pd.DataFrame:
        """Each zone's label in each column of groups, from the first case that knows it. A blank is NaN."""
        labels = pd.concat(groups_of(case.market) for case in self._cases)
        return labels.groupby(level=0, sort=False).first().replace("", np.nan)

    @property
    def groups(self) -> list[str]:
        """The names that `by` takes: "agent", "zone", and the columns that group zones."""
        return ["agent", "zone", *self._areas.columns]

    @property
    def overall(self) -> pd.DataFrame:
        """`base`, `changed` and `change` by submarket and measure, such as rent, built or benefit.

        Welfare and outlay of the whole city have the submarket "". They and benefit are sums of money.
        """
        return self._stacked(Pair.overall)

    @property
    def incidence(self) -> pd.DataFrame:
        """Who gains, in money: `party`, `agent`, `gain`, and for a cluster `gain_per_agent`.

        The parties are the clusters, owners and suppliers, and the public purse. If types have a `tenure`,
        each cluster's `renters` and `owner-occupiers` are apart, and `landlords` own the rest of the stock.
        What your own mechanisms add to welfare, and no rent or cost passes on, goes to `others`.
        `capped tenancies` has what tenants would pay on top of capped rents.

        Under migration a cluster's gain is that of those who were there.
        `newcomers` has what people gain by coming or going, and `rivals of
        newcomers` the 1 / mu that each costs the rest, as one more bidder in every auction.
        """
        return self._incidence.drop(columns="count")

    @property
    def _incidence(self) -> pd.DataFrame:
        migrants = any(pair.migrates for pair in self._pairs.values())
        return self._stacked(lambda pair: pair.incidence(self._cases, migrants)).reset_index()

    def by(self, group: str) -> pd.DataFrame:
        """The measures of each cluster, zone or group of zones.

        Parameters
        ----------
        group
            "agent", "zone", or a column of labels in `zones`, such as "county".

        Returns
        -------
        DataFrame
            By agent and measure, or else by submarket, area and measure.
        """
        if group not in self.groups:
            raise InputError(f"There is no group '{group}'. {suggestion(group, self.groups)}")
        if group == "agent":
            return self._stacked(Pair.by_cluster)
        return self._stacked(lambda pair: pair.by_area(None if group == "zone" else self._areas[group]))

    @cached_property
    def noise(self) -> float:
        """The sum of money that is no more than the solver's rounding."""
        city = self._cases[0].city
        scale = 1 / self.market.mu if self.market else np.nanstd(city.rents)
        return float(NOISE * self._weights.sum() * city.located.sum() * scale)

    def rounded(self, table: pd.DataFrame) -> pd.DataFrame:
        """One of the tables as it is shown, with 0 for a change that is only rounding.

        Parameters
        ----------
        table
            A table of this appraisal, such as `overall`.

        Returns
        -------
        DataFrame
        """
        measure = table.index.get_level_values("measure")
        noise = NOISE * table[COLUMNS[:2]].abs().max(axis=1).groupby(measure).transform("max").clip(lower=1.0)
        noise = noise.mask(measure.isin(MONEY), self.noise)
        table = table.mask(table.abs() < 1e-12, 0.0)
        return table.assign(change=table["change"].mask(table["change"].abs() <= noise, 0.0))

    @property
    def span(self) -> str:
        """Of forecasts, a sentence on what the figures of `whole_path` stand for."""
        return span(list(self._pairs), self.discount, units_of(self).period)

    def overview(self) -> Overview:
        whole, first = self.whole_path, next(iter(self._pairs.values()))
        account = Account(units_of(self), first.submarkets, list(self._pairs), self.discount, self.noise)
        is_held = any(case.rent_basis != "market" for case in self._cases)
        gains = whole._incidence
        gains["count"] /= self._weights.sum()  # the mean over the path
        overview = account.overview(self.rounded(whole.overall), gains, is_held)
        return replace(overview, evidence=f"Largest residual {self.residual:.0e}.")

    def tables(self) -> dict[str, pd.DataFrame]:
        parts = {"appraisal_by_" + sub(r"\W", "_", column_key(name)): self.by(name) for name in self.groups}
        tables = {name: table.reset_index() for name, table in {"appraisal": self.overall, **parts}.items()}
        tables["incidence"] = self.incidence
        if self.span and not self._summed:
            tables |= {f"whole_path_{name}": table for name, table in self.whole_path.tables().items()}
        return tables

    def summary(self) -> dict[str, Any]:
        changes = self.whole_path.overall["change"]
        known = {f"{name}_change": changes.dropna().get(("", name)) for name in ("welfare", "outlay")}
        if self.span:
            known |= {"built_change": changes.xs("built", level="measure").sum(), "discount": self.discount}
        return {**super().summary(), "kind": "appraisal", **known}


@sparing_inputs
def appraise(
    base: Source,
    changed: Source,
    *,
    cost: float = 0.0,
    scenario: Document | None = None,
    discount: float | None = None,
    model: Market | str | PathLike[str] | None = None,
) -> Appraisal:
    """The change in rents, building, burden, segregation, welfare and outlay, by cluster and by area.

    Parameters
    ----------
    base, changed
        Two land results or two forecasts, or folders of such results. A land model or its folder is solved
        first, and the results of `optimize` stand for the market under its policy, with its projects' cost.
        An unstable equilibrium is refused. Folders of early releases, and of models with your own mechanisms,
        do not hold their model, so outlay, burdens and the gains of owners are then blank.
    cost
        What the change costs the public purse besides subsidies, over the time that a rent is paid for.
    scenario
        A forecast's scenario. Models are then followed through its periods, and not solved once.
    discount
        The yearly rate at which the gains of forecasts are discounted to the base year. 0.03 is assumed.
    model
        For a folder of results that does not hold its model: the model, which lends its groups and incomes.

    Returns
    -------
    Appraisal
        The measures `overall` and `by` cluster or area, and the `incidence`: who gains and who loses. Those
        of forecasts go by period, and `whole_path` sums them up.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> city = rb.load("models/prototype")
    >>> freed = rb.appraise(city, city.replace(regulations=None))
    >>> bool(freed.overall.loc[("", "welfare"), "change"] > 0)
    True
    """
    started, given = perf_counter(), arguments("appraise", cost=cost, discount=discount)
    cost, rate = given.required("cost"), DISCOUNT if given.discount is None else given.discount
    if rate >= 1:
        raise given.error("discount", f"discount is {rate:g}, but it is a share a year. For 3%, write 0.03.")
    lent = None if model is None else land(model if isinstance(model, Market) else load(model))
    sides, warnings = list[list[Case]](), list[str]()
    for name, source in ("base", base), ("changed", changed):
        with prefixed(f"In the {name} case: "):
            cases, doubts = read(source, scenario, lent, sides[0] if sides else [])
        sides.append(cases)
        warnings += [f"In the {name} case: {doubt}" for doubt in doubts]
    first, second = sides[0][0], sides[1][0]
    if (first.period is None) != (second.period is None):
        raise InputError("One is a forecast and the other a single equilibrium. Give two of a kind.")
    if first.period is None and discount is not None:
        raise given.error("discount", "only forecasts have years to discount. Give a scenario, or no rate.")
    if any(ours.period != theirs.period for ours, theirs in zip(*sides, strict=False)):
        raise InputError("The two forecasts have different periods. Run both for the same years.")
    old, new = first.city.data, second.city.data
    for ours, theirs in (old.zones, new.zones), (old.agents, new.agents):
        if not ours.isin(theirs).any():
            raise InputError(f"The two have no {ours.name} in common. Give two versions of one city.")
    if not (first.has_model and second.has_model):  # one side's stayers are unknown, so neither's count
        sides = [[_without_stayers(case) for case in side] for side in sides]
    result = Appraisal(sides[0], sides[1], cost, rate)
    result.run = replace(result.run, seconds=perf_counter() - started)
    result.warnings += tuple(warnings)
    return result


def _without_stayers(case: Case) -> Case:
    return replace(case, city=replace(case.city, data=replace(case.city.data, stayers=None)))


def appraisal_of(base: LandResult, changed: LandResult, cost: float) -> Appraisal:
    """Of two results that the caller answers for: it neither tests their stability nor repeats warnings."""
    return Appraisal(cases_of(base), cases_of(changed), cost, DISCOUNT)


def pairs_of(appraisal: Appraisal) -> dict[Any, Pair]:
    """By period, or else under None."""
    return appraisal._pairs


def present_value_weights(periods: list[int], discount: float) -> Array:
    """Of each period. A year between two periods lies on the straight line between them."""
    years = np.arange(periods[0], periods[-1] + 1)
    factors = (1.0 + discount) ** (periods[0] - years)
    return np.array([np.interp(years, periods, one) @ factors for one in np.eye(len(periods))])

"""What a change does, to whom and where: two solved models or forecasts side by side.

`reading` gives each side's `cases`, and `tables` compares the two in one period. Here the periods are put
together. Over the whole path, money is a present value,

    sum_t gain[t] / (1 + discount) ^ (t - base year),       over every year t

and a year between two periods has a gain on the straight line between theirs.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from re import sub
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.account import Account, span
from rbsm_opt.appraisal.cases import Case, cases_of
from rbsm_opt.appraisal.reading import land, read
from rbsm_opt.appraisal.tables import COLUMNS, FLOWS, MONEY, Pair
from rbsm_opt.appraisal.tenure import TENURES, tenures
from rbsm_opt.core import Market, Overview, Result, Run, units_of
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.measures import submarkets_of
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments
from rbsm_opt.scenarios.markets import UNLIKE, groups_of
from rbsm_opt.tables import column_key
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import listing, names, sentence

__all__ = ["Appraisal", "appraise"]

Source = Market | Result | str | PathLike[str]

DISCOUNT = 0.03  # a year; assumed
NOISE = 1e-7  # a change that is this small beside its levels is the solver's rounding
HELD = "The level of rents is held by a rule, so changes in the mean rent and in who gains are assumed."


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
    span : str
        Of forecasts, a sentence on what the figures of `whole_path` stand for.
    groups : list of str
        The names that `by` takes: "agent", "zone", and the columns that group zones.
    market : LandMarket or None
        The model whose zones the maps show.
    noise : float
        The sum of money that is no more than the solver's rounding.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(self, base: list[Case], changed: list[Case], cost: float, discount: float) -> None:
        changed = [replace(case, project_cost=case.project_cost + cost) for case in changed]
        pairs = list(zip(base, changed, strict=False))
        self._cases = cases = [case for pair in pairs for case in pair]
        self._submarkets, self.discount, self._summed = submarkets_of(cases), discount, False
        self._pairs = {old.period: Pair(old, new, self._submarkets) for old, new in pairs}
        self._made: dict[str, dict[Any, pd.DataFrame]] = {}  # each period's tables, which `whole_path` shares
        self._weights = present_value_weights([period or 0 for period in self._pairs], discount)
        self.market = next((case.market for case in cases if case.market), None)
        self.span = span(list(self._pairs), discount, units_of(self).period)
        # Each zone's label in each column of groups, from the first case that knows it. A blank is NaN.
        labels = pd.concat(groups_of(case.market) for case in cases)
        self._areas = labels.groupby(level=0, sort=False).first().replace("", np.nan)
        self.groups = ["agent", "zone", *self._areas.columns]
        scale = 1 / self.market.mu if self.market else np.nanstd(base[0].city.rents)
        self.noise = float(NOISE * self._weights.sum() * base[0].city.located.sum() * scale)
        self.run, self.residual = Run("appraisal", "NumPy", 0, 0.0), max(case.residual for case in cases)
        self.warnings = tuple(self._doubts(base[len(pairs) :] + changed[len(pairs) :]))

    def _doubts(self, unmatched: list[Case]) -> Iterator[str]:
        if years := listing([str(case.period) for case in unmatched]):
            yield f"Only one of the forecasts has {years}, which is left out."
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
        if not all(case.preferences for case in self._cases):
            yield (
                "These results do not hold their model. What needs it is blank, segregation is of those who "
                "bid, and both cases are taken to have the same tastes. For the whole table, give the models."
            )

    def _stacked(self, name: str, table: Callable[[Pair], pd.DataFrame]) -> pd.DataFrame:
        """A table of each period, or of the whole path. One without measures is all money."""
        if name not in self._made:
            self._made[name] = {period: table(pair) for period, pair in self._pairs.items()}
        if None in (tables := self._made[name]):
            return tables[None].copy()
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
    def overall(self) -> pd.DataFrame:
        """`base`, `changed` and `change` by submarket and measure, such as rent, built or benefit.

        Welfare and outlay of the whole city have the submarket "". They and benefit are sums of money.
        """
        return self._stacked("overall", Pair.overall)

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
        return self._stacked("incidence", lambda pair: pair.incidence(self._cases, migrants)).reset_index()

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
        table = Pair.by_cluster if group == "agent" else partial(Pair.by_area, areas=self._areas.get(group))
        return self._stacked(f"by {group}", table)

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

    def overview(self) -> Overview:
        whole, years, words = self.whole_path, list(self._pairs), units_of(self)
        account = Account(words, self._submarkets, years, self.noise)
        overall, gains = self.rounded(whole.overall), whole._incidence
        gains["count"] /= self._weights.sum()  # the mean over the path
        change = overall["change"].dropna()
        story = [*account.winners(gains, change.get(("", "welfare"))), *account.effects(overall)]
        footnotes = [span(years, self.discount, words.period and "year")] if self.span else []
        is_held = any(case.rent_basis != "market" for case in self._cases)
        return Overview(
            f"Appraisal of {years[0]} to {years[-1]}" if self.span else "Appraisal",
            evidence=f"Largest residual {self.residual:.0e}.",
            story=[sentence(line) for line in story],
            notes=[sentence(line) for line in account.details(gains, change.get(("", "outlay"), 0))],
            table=account.table(overall),
            footnotes=[*footnotes, f"{HELD} {FREE_ENTRY}"] if is_held else footnotes,
        )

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
    if any(ours.period != theirs.period for ours, theirs in zip(*sides, strict=False)):
        cause = "One is a forecast and the other is not, or they have different periods"
        raise InputError(f"{cause}. Give two of a kind, for the same years.")
    first, second = sides[0][0], sides[1][0]
    if first.period is None and discount is not None:
        raise given.error("discount", "only forecasts have years to discount. Give a scenario, or no rate.")
    old, new = first.city.data, second.city.data
    for ours, theirs in (old.zones, new.zones), (old.agents, new.agents):
        if not ours.isin(theirs).any():
            raise InputError(f"The two have no {ours.name} in common. Give two versions of one city.")
    if not (first.preferences and second.preferences):  # one side's stayers are unknown, so neither's count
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

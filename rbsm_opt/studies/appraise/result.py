"""The table that a planner hands in."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from re import sub
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import data_of
from rbsm_opt.studies.appraise.measures import Measures, submarkets_of
from rbsm_opt.studies.appraise.snapshot import Snapshot
from rbsm_opt.tables import column_key
from rbsm_opt.words import amount, listing

COLUMNS = ["base", "changed", "change"]
TOTALS = ("agents", "built", "vacant", "outlay")  # which are 0 where a city lacks the zone or the cluster
NOISE = 1e-7  # a change that is this small beside its levels is the solver's rounding


@dataclass(frozen=True, eq=False)
class Pair:
    """The two cities of one period."""

    base: Measures
    changed: Measures
    cost: float

    @cached_property
    def counts(self) -> pd.DataFrame:
        cities = self.base.city, self.changed.city
        return pd.concat(
            [pd.Series(one.located.sum(axis=(0, 1)), one.agents) for one in cities], axis=1
        ).fillna(0.0)

    @property
    def same_people(self) -> bool:
        return bool(np.allclose(self.counts[0], self.counts[1], rtol=1e-6, atol=0))

    @cached_property
    def gains(self) -> pd.Series:
        """Of one agent of each cluster."""
        before, after = (pd.Series(one.city.surplus, one.city.agents) for one in (self.base, self.changed))
        return (after - before).reindex(self.counts.index)

    @cached_property
    def benefit(self) -> pd.Series:
        """Of those who are there in the base."""
        return (self.gains * self.counts[0]).where(self.counts[0] > 0, 0.0)

    @cached_property
    def money(self) -> pd.DataFrame:
        base, changed = self.base, self.changed
        costs = np.array([base.city.project_cost, changed.city.project_cost + self.cost])
        welfare = [base.city.welfare, changed.city.welfare] if self.same_people else [np.nan] * 2
        rows = {"welfare": welfare - costs, "outlay": np.add([base.outlay, changed.outlay], costs)}
        table = pd.DataFrame.from_dict(rows, "index", columns=COLUMNS[:2]).rename_axis("measure")
        return table.assign(change=table["changed"] - table["base"])

    def overall(self) -> pd.DataFrame:
        parts = self.by_area(lambda city: np.full(len(city.zones), "all", object), "area").droplevel("area")
        table = pd.concat([parts, pd.concat({"": self.money}, names=["submarket"])])
        return table[~table.index.duplicated(keep="last")].dropna(how="all")

    def by_cluster(self) -> pd.DataFrame:
        return _side_by_side(self.base.by_cluster().assign(benefit=self.benefit), self.changed.by_cluster())

    def by_area(self, areas: Callable[[Snapshot], Any], name: str) -> pd.DataFrame:
        base = self.base.by_area(areas(self.base.city), name, self.gains)
        return _side_by_side(base, self.changed.by_area(areas(self.changed.city), name))

    def incidence(self) -> pd.DataFrame:
        """The gains add up to that in welfare."""
        rows = [("cluster", *row) for row in zip(self.gains.index, self.benefit, self.gains, strict=True)]
        welfare, outlay = self.money["change"]
        old, new = self.base.city, self.changed.city
        gains = {"owners and suppliers": welfare + outlay - self.benefit.sum(skipna=False)}
        if old.stock is not None and new.stock is not None:
            (before, stock), (after, later) = (
                [pd.DataFrame(array, one.zones, one.types).stack() for array in (one.rents, one.stock)]
                for one in (old, new)
            )
            gains = {
                "owners": (stock * after).sum() - (stock * before).sum(),
                "builders": new.builders - old.builders,
            }
            if added := (later.sub(stock, fill_value=0.0) * after).sum():
                gains["owners of added stock"] = added
        rows += [
            (party, "", gain, np.nan) for party, gain in (gains | {"public purse": 0.0 - outlay}).items()
        ]
        return pd.DataFrame(rows, columns=["party", "agent", "gain", "gain_per_agent"])


def _side_by_side(base: pd.DataFrame, changed: pd.DataFrame) -> pd.DataFrame:
    """A row for each label and measure. A benefit has no levels, and comes with the base."""
    labels = base.index.append(changed.index.difference(base.index, sort=False))
    totals = dict.fromkeys(base.columns.intersection(list(TOTALS)), 0.0)
    sides = [
        pd.concat(
            [one, pd.DataFrame(totals, labels.difference(one.index))] if len(one) < len(labels) else [one]
        )
        .reindex(index=labels, columns=base.columns)
        .rename_axis(columns="measure")
        .stack()
        for one in (base, changed)
    ]
    table = pd.concat([*sides, sides[1] - sides[0]], axis=1, keys=COLUMNS)
    benefit = table.index.get_level_values("measure") == "benefit"
    table.loc[benefit, "change"], table.loc[benefit, "base"] = table.loc[benefit, "base"], np.nan
    return table.dropna(how="all")


class Appraisal(Result):
    """What a change does, to whom and where. Made by `appraise`.

    Its tables have a row for each measure, with its `base`, `changed` and `change`. Those of forecasts have
    `period` as their first level.

    Parameters
    ----------
    base, changed
        The two cities by period, as `appraise` reads them. Periods that both have are compared.
    cost
        As in `appraise`.
    seconds
        The time taken.

    Attributes
    ----------
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(
        self, base: Mapping[Any, Snapshot], changed: Mapping[Any, Snapshot], cost: float, seconds: float
    ) -> None:
        periods = [period for period in base if period in changed]
        self._cities = cities = [side[period] for period in periods for side in (base, changed)]
        submarkets = submarkets_of(cities)
        self._pairs = {
            period: Pair(Measures(base[period], submarkets), Measures(changed[period], submarkets), cost)
            for period in periods
        }
        self.run, self.residual = Run("appraisal", "NumPy", 0, seconds), max(one.residual for one in cities)
        self.warnings = tuple(self._doubts(sorted(set(base) ^ set(changed))))

    def _stacked(self, table: Callable[[Pair], pd.DataFrame]) -> pd.DataFrame:
        if None in self._pairs:
            return table(self._pairs[None])
        return pd.concat({period: table(pair) for period, pair in self._pairs.items()}, names=["period"])

    @property
    def market(self) -> LandMarket | None:
        """The model whose zones the maps show."""
        return next((one.market for one in self._cities if one.market is not None), None)

    @property
    def groups(self) -> list[str]:
        """The names that `by` takes: "agent", "zone", and the columns that group zones."""
        return ["agent", "zone", *dict.fromkeys(name for one in self._cities for name in one.groups)]

    @property
    def overall(self) -> pd.DataFrame:
        """`base`, `changed` and `change` by submarket and measure, such as rent, built or benefit.

        Welfare and outlay of the whole city have the submarket "". They and benefit are sums of money.
        """
        return self._stacked(Pair.overall)

    @property
    def incidence(self) -> pd.DataFrame:
        """Who gains, in money: `party`, `agent`, `gain`, and for a cluster `gain_per_agent`.

        The parties are the clusters, owners and suppliers, and the public purse.
        """
        table = self._stacked(Pair.incidence)
        return table if None in self._pairs else table.reset_index("period").reset_index(drop=True)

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
        known: dict[str, str] = {}
        for one in self._cities:
            if group == "zone" or group in one.groups:
                known = dict(zip(one.zones, one.groups.get(group, one.zones), strict=True)) | known
        return self._stacked(
            lambda pair: pair.by_area(
                lambda city: np.array([known.get(z, "") for z in city.zones], object), group
            )
        )

    def _doubts(self, unmatched: list[int]) -> Iterator[str]:
        if unmatched:
            yield f"Only one of the forecasts has {listing(list(map(str, unmatched)))}, which is left out."
        if not all(pair.same_people for pair in self._pairs.values()):
            yield (
                "The clusters' counts differ, so welfare cannot be compared and is blank. Benefits are those "
                "of the base's agents."
            )
        if any(np.isnan(one.subsidies).all() for one in self._cities):
            lent = all(one.market is not None for one in self._cities)
            yield (
                "Stored results do not hold their model. So outlay, owners' gains and a forecast's welfare "
                "are blank, and benefits too under budgets. Burdens leave out subsidies, and segregation "
                "leaves out a model's stayers. For the whole table, appraise the models."
                + " For burdens and groups, give --model (in Python, model=)."
                * (not lent)
            )
        markets = [one.market for one in self._cities[:2] if one.market is not None]
        if len(markets) == 2 and not _same_tastes(*markets):
            yield "The models differ in tastes, mu or lambda, so welfare and benefits compare unlike things."

    @cached_property
    def noise(self) -> float:
        """The sum of money that is no more than the solver's rounding."""
        city = self._cities[0]
        return float(
            NOISE * city.located.sum() * (1 / self.market.mu if self.market else np.nanstd(city.rents))
        )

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
        noise = noise.mask(measure.isin(["welfare", "benefit", "outlay", "rent_of_stock"]), self.noise)
        table = table.mask(table.abs() < 1e-12, 0.0)
        return table.assign(change=table["change"].mask(table["change"].abs() <= noise, 0.0))

    def _printed(self) -> tuple[list[str], str]:
        """Sentences on who gains, and a table, of the last period."""
        pair = list(self._pairs.values())[-1]
        shown, gains = self.rounded(pair.overall()), pair.incidence()
        measure = shown.index.get_level_values("measure")
        shown.loc[measure == "welfare", COLUMNS[:2]] = np.nan
        idle = (shown["change"] == 0) & ((measure == "agents") | (shown["base"] == 0))
        cells = (
            shown[~idle & (measure != "rent_of_stock")]
            .map(lambda value: "" if np.isnan(value) else amount(value))
            .reset_index()
        )
        lines, rows = [], gains.sort_values("gain", key=abs, ascending=False).to_dict("records")
        for side, sign, plus in ("Gain", 1, "+"), ("Lose", -1, ""):
            parties = [row for row in rows if sign * row["gain"] > self.noise]
            if named := [f"{row['agent'] or row['party']} {plus}{amount(row['gain'])}" for row in parties]:
                lines.append(f"{side}: {listing(named)}.")
        shares = gains[gains["party"].isin(["owners", "builders"])].set_index("party")["gain"]
        if len(shares) and (outlay := pair.money["change"]["outlay"]) > self.noise:
            parts = [
                f"{party} {'lose' if x < 0 else 'gain'} {abs(x):.2f}"
                for party, x in (shares / outlay).round(2).items()
            ]
            lines.append(f"For each 1 of outlay, {listing(parts)}.")
        return lines, cells.loc[:, (cells != "").any()].to_string(index=False)

    def overview(self) -> Overview:
        (lines, table), last = self._printed(), list(self._pairs)[-1]
        held = (
            "The level of rents is held by a rule, so changes in the mean rent and in who gains are assumed. "
            'For rents that answer to supply, set entry = "free" under [supply].'
        )
        return Overview(
            "Appraisal" if last is None else f"Appraisal of {last}, the last of {len(self._pairs)} periods",
            evidence=f"Largest residual {self.residual:.0e}.",
            notes=lines,
            table=table,
            footnotes=[held] * any(one.rent_level_held for one in self._cities),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        parts = {"appraisal_by_" + sub(r"\W", "_", column_key(name)): self.by(name) for name in self.groups}
        tables = {"appraisal": self.overall, **parts}
        return {name: table.reset_index() for name, table in tables.items()} | {"incidence": self.incidence}

    def summary(self) -> dict[str, Any]:
        changes = list(self._pairs.values())[-1].money["change"]
        known = {f"{name}_change": None if np.isnan(value) else value for name, value in changes.items()}
        return {**super().summary(), "kind": "appraisal", **known}


def pairs_of(appraisal: Appraisal) -> Mapping[Any, Pair]:
    """By period, or else under None."""
    return appraisal._pairs


def _same_tastes(one: LandMarket, other: LandMarket) -> bool:
    tastes = [market.tables.get("tastes", pd.DataFrame()) for market in (one, other)]
    by_agent = [table.set_index("agent").astype(float) if len(table) else table for table in tastes]
    alike = by_agent[0].sub(by_agent[1], fill_value=0.0).abs().to_numpy() < 1e-12
    return (one.mu, data_of(one).lambda_) == (other.mu, data_of(other).lambda_) and bool(alike.all())

"""An appraisal in words: who gains and who loses, in all and for each, and what changes in each submarket."""

from collections.abc import Iterator
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.tables import COLUMNS, MONEY
from rbsm_opt.appraisal.tenure import RESIDENTS
from rbsm_opt.core.units import A_YEAR, Units
from rbsm_opt.land.measures import Submarkets
from rbsm_opt.land.naming import told_apart
from rbsm_opt.words import amount, listing

MOST_CLUSTERS = 6  # that get a sentence of their own
FELT = 1e-4  # of its level: a smaller change in rent or building is left to the table
PARTIES = {"public purse": "taxpayers", "rivals of newcomers": "those who must bid against newcomers"}


def span(years: list[Any], discount: float, period: str | None) -> str:
    """What figures for the whole path stand for, if they count one rent a year and its `period` is this."""
    if years == [None]:
        return ""
    times = f"multiply by {A_YEAR[period]}" if period else "for monthly rents, multiply by 12"
    rents = "" if period == "year" else f" and with one rent a year ({times})"
    return (
        f"Building is the sum from {years[0]} to {years[-1]}. Gains, welfare and outlay are present values "
        f"in {years[0]}, at {100 * discount:g}% a year{rents}. The rest is as in {years[-1]}."
    )


class Account:
    """Of the `years` of forecasts, or for [None] of two equilibria. Money up to `noise` is no gain.

    Its sentences come from the tables of the whole path.
    """

    def __init__(self, units: Units, submarkets: Submarkets, years: list[Any], noise: float) -> None:
        self.units, self.submarkets, self.years, self.noise = units, submarkets, years, noise
        self.words, self.is_dated = told_apart(units, submarkets), years != [None]

    def money(self, value: float) -> str:
        """A flow, or else a present value. That counts all of a year's rents, if their period is stated."""
        if self.is_dated:
            return self.units.money(value * A_YEAR[self.units.period or "year"])
        return self.units.flow(value)

    def _gain(self, who: Any, total: float, count: float = np.nan) -> str:
        verb = "gain" if total > 0 else "lose"
        each = self.money(abs(total) / count).removesuffix(f" a {self.units.period}") if count > 0 else ""
        return f"{who} {verb} {self.money(abs(total))}" + (f", about {each} each" if each else "")

    def _sums(self, rows: pd.DataFrame, by: str) -> pd.DataFrame:
        """The `gain` and the `count` of each group that gains or loses."""
        sums = rows.groupby(by, sort=False)[["gain", "count"]].sum()
        return sums[sums["gain"].abs() > self.noise]

    def winners(self, incidence: pd.DataFrame, welfare: float | None) -> Iterator[str]:
        """A cluster's gain includes that on the homes which it owns, so the sentences add up to welfare."""
        if self.is_dated:
            yield f"gains and losses are those of all years, as present values in {self.years[0]}"
        clusters = self._sums(incidence[incidence["agent"] != ""], "agent")
        sizes = clusters["gain"].abs()
        is_minor = (sizes.rank(ascending=False, method="first") > MOST_CLUSTERS) | (sizes < sizes.max() / 100)
        is_minor &= is_minor.sum() > 1
        for label, gain, count in clusters[~is_minor].itertuples():
            yield self._gain(self.units.cluster(label), gain, count)
        if is_minor.any():
            yield self._gain(f"{is_minor.sum():,} other groups together", clusters["gain"][is_minor].sum())
        others = self._sums(incidence[incidence["agent"] == ""], "party")["gain"].rename(PARTIES)
        if parts := [self._gain(*row) for row in others.sort_values(key=abs, ascending=False).items()]:
            yield listing(parts, most=len(parts))
        if welfare == 0:
            yield "in all, gains and losses cancel out"
        elif welfare:
            larger = "gains exceed the losses" if welfare > 0 else "losses exceed the gains"
            yield f"in all, the {larger} by {self.money(abs(welfare))}"

    def effects(self, overall: pd.DataFrame) -> Iterator[str]:
        words, last = self.words, f" in {self.years[-1]}" if self.is_dated else ""
        felt = overall["change"][overall["change"].abs() > FELT * overall["base"].abs()]
        for name in self.submarkets:
            if abs(built := felt.get((name, "built"), 0.0)) >= 0.5:
                number, noun = words.count(abs(built), name, "units").split(" ", 1)
                yield f"builders add {number} {'more' if built > 0 else 'fewer'} {noun}"
            if rent := felt.get((name, "rent")):
                more = f"{words.flow(abs(rent))} {'more' if rent > 0 else 'less'}"
                yield f"on average, {words.noun(name)} pay {more} in rent{last}"

    def details(self, incidence: pd.DataFrame, outlay: float) -> Iterator[str]:
        """Gains by tenure, and what property makes of public money."""
        for name, (_, clusters) in self.submarkets.items():
            own = incidence[incidence["party"].isin(RESIDENTS) & incidence["agent"].isin(clusters)]
            if own["party"].nunique() > 1 and len(sums := self._sums(own, "party")):
                yield f"among {self.words.noun(name)}, {'; '.join(starmap(self._gain, sums.itertuples()))}"
        owners = self._sums(incidence[incidence["party"].isin(["owners", "landlords", "builders"])], "party")
        if len(owners) and outlay > self.noise:
            shares = (owners["gain"] / outlay).items()
            parts = [f"{party} {'lose' if x < 0 else 'gain'} {Units.share(abs(x))}" for party, x in shares]
            yield f"as a share of the public outlay, {listing(parts)}"

    def table(self, overall: pd.DataFrame) -> str:
        words, rows = self.words, []
        formats: Any = {"rent": words.flow, "burden": words.share} | dict.fromkeys(MONEY, self.money)
        for name, measure, *figures in overall.reset_index().itertuples(index=False):
            is_idle = figures[2] == 0 and (measure == "agents" or figures[0] == 0)
            if measure == "welfare":  # only its change means anything
                figures[:2] = np.nan, np.nan
            if not is_idle and measure != "rent_of_stock":
                cells = ["" if np.isnan(x) else formats.get(measure, amount)(x) for x in figures]
                title = self.units.noun(name) if measure == "agents" else measure
                rows.append([words.name("submarket", name), title, *cells])
        table = pd.DataFrame(rows, columns=["submarket", "measure", *COLUMNS])
        return table.loc[:, (table != "").any()].to_string(index=False)

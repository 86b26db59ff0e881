"""A rental market as an assignment market, which GAME solves where Lemma 4.4 does not apply."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.assignment import AssignmentMarket
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import Occupancy, RentalEquilibrium, checked
from rbsm_opt.rental.outside import outside_value
from rbsm_opt.rental.parameters import Values
from rbsm_opt.tables.table import vouched

MOST_PAIRS = 20_000_000  # of a household and a step of supply


class AssignmentForm:
    """A buyer is the households of one group and income. A good is one step of a category's costs."""

    def __init__(self, data: RentalData, values: Values) -> None:
        self._data, self._parameters = data, values
        self._goods = _goods(data, values)
        if data.households * len(self._goods) > MOST_PAIRS:
            raise InputError(
                f"{data.households:,} households and {len(self._goods):,} kinds of unit are too many for an "
                f"assignment market (at most {MOST_PAIRS:,} pairs). Divide all counts by a common factor."
            )
        self._buyers = _buyers(data, values)
        form = data.consumption.form
        keys = ("scale", "exponent", "shift") if form == "power" else ()
        self.market = AssignmentMarket(
            buyers=vouched(self._buyers.drop(columns="group").assign(outside=outside_value(data, values))),
            goods=vouched(self._goods.drop(columns="position")),
            values=vouched(self._values(values)),
            utility={"form": form, **{key: values[f"utility.{key}"] for key in keys}},
        )

    def _values(self, values: Values) -> pd.DataFrame:
        data, goods = self._data, self._goods
        if not data.groups:
            return pd.DataFrame({"value": data.quality(values)[goods["position"]]}, goods.index)
        quality = {
            group.name: data.quality(values, group.weights)[goods["position"]] for group in data.groups
        }
        pairs = pd.MultiIndex.from_product([self._buyers.index, goods.index])
        return pd.DataFrame({"value": np.ravel([quality[name] for name in self._buyers["group"]])}, pairs)

    def solve(self, extremes: tuple[str, ...], max_iterations: int | None) -> RentalEquilibrium:
        """A category's rent is that of its cheapest step: the steps that are let all have that price."""
        prices = "both" if len(extremes) > 1 else extremes[0]
        try:
            result = self.market.solve("game", prices=prices, max_iterations=max_iterations)
        except InfeasibleError as error:
            raise self._none_exists(error.details) from None
        if result.prices[[f"{extreme}_price" for extreme in extremes]].isna().any(axis=None):
            cause = result.warnings[0]  # says which extreme is blank, and why
            raise ConvergenceError(f"{cause} Or ask for the other alone.", iterations=result.run.iterations)
        by_category = result.prices.groupby(self._goods["position"]).min()
        rents = {extreme: by_category[f"{extreme}_price"].to_numpy() for extreme in extremes}
        allocation = result.allocation
        occupancy = {
            name: self._occupancy(allocation[allocation["equilibrium"] == name]) for name in extremes
        }
        return checked(
            self._data, RentalEquilibrium(rents, occupancy, result.run.iterations, result.warnings)
        )

    def _none_exists(self, conflict: Mapping[str, Any]) -> InfeasibleError:
        """The assignment market's proof, in this market's terms."""
        income = self._buyers["wealth"][conflict["buyer"]]
        category = self._data.categories.index[self._goods["position"][conflict["good"]]]
        return InfeasibleError(
            f"No equilibrium exists: several households with an income of {income:,.6g} would give all of it "
            f"for a dwelling. While they can pay, too many want it, and once they cannot, '{category}' has "
            "units unlet. Raise the incomes, make the coefficients smaller, or use log utility.",
            conflict,
        )

    def _occupancy(self, allocation: pd.DataFrame) -> Occupancy:
        data, groups = self._data, self._data.populations
        rows = pd.Index([group.name for group in groups]).get_indexer(
            pd.Index(self._buyers.loc[allocation["buyer"], "group"])
        )
        columns = self._goods.loc[allocation["good"], "position"].to_numpy()
        households = np.zeros((len(groups), len(data.categories.index) + 1), np.int64)
        np.add.at(households, (rows, columns), allocation["count"].to_numpy(np.int64))
        households[:, -1] = [group.households for group in groups] - households.sum(axis=1)
        return Occupancy.of(data, self._parameters, households)


def _goods(data: RentalData, values: Values) -> pd.DataFrame:
    supply = data.supply(values)
    steps = pd.DataFrame({"position": supply.category, "reserve": supply.cost, "units": supply.units})
    steps = steps.groupby(["position", "reserve"], as_index=False).sum()
    labels = pd.Series(data.categories.index[steps["position"]])
    numbered = labels + " #" + (steps.groupby("position").cumcount() + 1).astype(str)
    return steps.set_axis(pd.Index(labels.mask(labels.duplicated(keep=False), numbered), name="good"))


def _buyers(data: RentalData, values: Values) -> pd.DataFrame:
    """Each buyer is named by its group and by the rank in it of its first household."""
    tables = []
    for group in data.populations:
        incomes = data.incomes.at(values, 1 + np.arange(group.households), group.households)
        negated, firsts, counts = np.unique(-incomes, return_index=True, return_counts=True)
        labels = pd.Index([f"{group.name or 'household'} {first + 1}" for first in firsts], name="buyer")
        tables.append(pd.DataFrame({"group": group.name, "wealth": -negated, "count": counts}, labels))
    return pd.concat(tables)

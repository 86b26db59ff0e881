"""The equilibrium rents, by whichever of three formulations applies. Every answer goes through the check.

lemma   With common tastes, the richer a household, the better its category (Lemma 4.4). Rank the categories
        from the best. The worst lets for the lowest rent, and each better one for so much more that the
        household on the boundary is indifferent (eq. 4.9):

            h_k + g(I - p_k) = h_(k+1) + g(I - p_(k+1))

        I is the income of the poorest household in k for the maximum rents, and of the richest in k + 1
        for the minimum.
flow    With tastes, costs or an outside option: see `flow`.
game    The same as an assignment market. A buyer is the households of one group and income, and a good is
        one step of a category's costs. It is slow with thousands of households, but can prove that there is
        no equilibrium, so it takes over where the flow fails.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.rental import check
from rbsm_opt.rental.data import Answers, RentalData, ranking
from rbsm_opt.rental.schema import Array, Values
from rbsm_opt.tables.table import vouched

if TYPE_CHECKING:
    from rbsm_opt.assignment import AssignmentMarket

Extremes = tuple[str, ...]  # "min", "max" or both, in that order

SOLVERS = {"lemma": "NumPy", "flow": "HiGHS", "game": "networkx"}  # by formulation
MOST_PAIRS = 20_000_000  # of a household and a step of supply, for GAME
_OF_ROUNDING = "Bring very large attributes, shifts or outside values nearer to the others."
_OF_BUDGETS = (
    "A household would give all that it has for a dwelling that it does not get, so they are at best a "
    "limit. Raise the incomes, shrink the coefficients, or ask for the other extreme alone."
)


@dataclass(frozen=True)
class Equilibrium:
    """A checked answer. Its arrays are those at the maximum rents, unless only the minimum was sought."""

    formulation: str
    iterations: int
    extremes: dict[str, Array]  # the rents under 'min', 'max' or both
    rents: Array
    households: Array  # by group and option
    incomes: Array  # by group, the highest and the lowest in each option; NaN where nobody lives
    residuals: dict[str, float]
    warnings: tuple[str, ...] = ()
    note: str = ""  # why this formulation was used

    @property
    def let(self) -> Array:
        """The units that are let in each category."""
        return self.households[:, :-1].sum(axis=0)


class InapplicableError(InputError):
    """The market may well have an equilibrium, but not the lemma's."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Lemma 4.4 does not apply: {cause}. Use the formulation 'flow' or 'game'.")
        self.cause = cause


def equilibrium(data: RentalData, extremes: Extremes, formulation: str, limit: int | None) -> Equilibrium:
    """With the formulation 'auto', a note says why the lemma was passed over."""
    data.outside_value()  # refuses a market in which not everybody can rent
    if formulation != "auto":
        return {"lemma": _by_lemma, "flow": _by_flow, "game": _by_game}[formulation](data, extremes, limit)
    try:
        return _by_lemma(data, extremes, limit)
    except InapplicableError as error:
        cause = f"Lemma 4.4 does not apply: {error.cause}"
    try:
        return replace(_by_flow(data, extremes, limit), note=f"The flow was used, since {cause}.")
    except ConvergenceError:
        if limit is not None:
            raise
    note = f"GAME was used, since {cause}, and the flow did not pass the check."
    return replace(_by_game(data, extremes, limit), note=note)


def _checked(data: RentalData, formulation: str, answers: Answers, iterations: int) -> Equilibrium:
    worst: dict[str, float] = {}
    for prices, (rents, households) in answers.items():
        incomes = income_ranges(data, households)
        errors = check.residuals(data, prices, rents, households, incomes)
        if failed := check.failures(errors):
            remedy = _OF_BUDGETS if failed == ["budgets"] else _OF_ROUNDING
            message = f"The {prices}imum rents fail the check ({', '.join(failed)}). {remedy}"
            raise ConvergenceError(message, data.categories.series(rents, "rent"), errors, iterations)
        worst = {name: max(error, worst.get(name, 0.0)) for name, error in errors.items()}
    extremes = {prices: answer[0] for prices, answer in answers.items()}
    return Equilibrium(formulation, iterations, extremes, rents, households, incomes, worst)


def income_ranges(data: RentalData, households: Array) -> Array:
    """`Equilibrium.incomes`. Within a group, the richer a household, the better its option."""
    incomes = np.full((len(households), 2, households.shape[1]), np.nan)
    for n, order in enumerate(ranking(data.option_quality)):
        taken = order[households[n, order] > 0]
        last = np.cumsum(households[n, taken])
        ranks = np.array([last - households[n, taken] + 1, last])
        incomes[n][:, taken] = data.incomes.at(data.values, ranks, data.groups[n].households)
    return incomes


def boundaries(data: RentalData, order: Array) -> Array:
    """G(k) of eq. 4.8: the rank of the poorest household in each category, from best to worst."""
    last = np.minimum(np.cumsum(data.categories.counts[order], axis=-1), data.households)
    last[..., -1] = data.households
    return last


@np.errstate(all="ignore")
def differential_rents(data: RentalData, values: Values, prices: str, order: Array | None = None) -> Array:
    """Eq. 4.9, upward from the lowest rent. A rent is NaN if no affordable one solves its equation.

    Values that are columns give a row of rents each. `order` holds a ranking, whatever the qualities.
    """
    g = data.consumption
    trials = max(np.size(value) for value in values.values())
    quality = np.broadcast_to(data.quality(values), (trials, len(data.categories.index)))
    order = ranking(quality) if order is None else np.broadcast_to(order, quality.shape)
    gaps = -np.diff(np.take_along_axis(quality, order, axis=1))
    indifferent = np.cumsum(data.categories.counts[order], axis=1) + (prices == "min")
    incomes = data.income(values, indifferent)
    contested = indifferent <= data.households  # a category with vacancies lets for its reserve

    ranked = np.take_along_axis(np.broadcast_to(data.reserves(values), quality.shape), order, axis=1)
    for k in reversed(range(gaps.shape[1])):
        gap, below = gaps[:, k, None], ranked[:, k + 1, None]
        premium = g.premium(values, incomes[:, k, None] - below, gap)
        premium[gap == 0] = 0.0  # even for a household with nothing left
        np.add(below, premium, out=ranked[:, k, None], where=contested[:, k, None])
    ranked[~(incomes - ranked >= g.subsistence(values))] = np.nan
    rents = np.empty(quality.shape)
    np.put_along_axis(rents, order, ranked, axis=1)
    return rents


@np.errstate(invalid="ignore")
def qualities_behind(data: RentalData, values: Values, rents: Array) -> Array:
    """Theorem 6.1: the qualities, 0 for the cheapest category, at which these are the maximum rents."""
    g, order = data.consumption, ranking(rents)
    incomes, ranked = data.income(values, boundaries(data, order)[:-1]), rents[order]
    gaps = g.of_money(values, incomes - ranked[1:]) - g.of_money(values, incomes - ranked[:-1])
    quality = np.zeros(len(rents))
    quality[order[:-1]] = np.cumsum(gaps[::-1])[::-1]
    return quality


def _by_lemma(data: RentalData, extremes: Extremes, limit: int | None) -> Equilibrium:
    if data.has_tastes:
        raise InapplicableError("households differ in their tastes")
    order, households = ranking(data.quality(data.values)), np.zeros(data.option_quality.shape, np.int64)
    households[0, order] = np.diff(boundaries(data, order), prepend=0)
    answers = {prices: (differential_rents(data, data.values, prices)[0], households) for prices in extremes}
    for prices, (rents, _) in answers.items():
        for name in data.categories.index[order[np.isnan(rents[order])]][::-1]:  # the others follow from it
            cause = f"the {prices}imum rent of '{name}' is more than the household that sets it can spare"
            if data.outside is not None or data.costs is not None:
                raise InapplicableError(cause)
            message = f"Condition (1) of Lemma 4.4 fails: {cause}. Raise incomes, or lower the coefficients."
            raise InfeasibleError(message, {"category": name, "prices": prices})
    if limit is not None and limit < len(order) - 1:
        message = f"The recursion takes {len(order) - 1:,} iterations, not {limit:,}. Raise max_iterations."
        raise ConvergenceError(message, iterations=limit)
    try:  # the check is what tells whether the lemma's other conditions hold
        return _checked(data, "lemma", answers, len(order) - 1)
    except ConvergenceError as error:
        failed = set(check.failures(error.residuals))
        if data.outside is not None and "outside" in failed:
            cause = f"some would rather not rent, as outside is above {data.outside_range()[1]:.6g}"
        elif data.markups.any() or (data.costs and failed & {"landlords", "extreme"}):
            cause = "at its rents, landlords' costs would change the number of units that are let"
        else:
            raise
        raise InapplicableError(cause) from None


def _by_flow(data: RentalData, extremes: Extremes, limit: int | None) -> Equilibrium:
    from rbsm_opt.rental.flow import solve_flow  # late, as most markets need no HiGHS

    return _checked(data, "flow", *solve_flow(data, extremes, limit))


def to_assignment(data: RentalData) -> tuple[AssignmentMarket, pd.DataFrame, pd.DataFrame]:
    """The assignment market, its buyers with the position of their `group`, and its goods' `category`.

    A buyer is named by its group and by the rank in it of its first household. A good is named by its
    category, with a number if that has several steps.
    """
    from rbsm_opt.assignment import AssignmentMarket  # late, as it is slow to load

    supply, steps, groups = data.supply(), [], []
    for k, name in enumerate(data.categories.index):
        costs, units = supply.cost[supply.category == k], supply.units[supply.category == k]
        for step, cost in enumerate(np.unique(costs), 1):
            steps.append((f"{name} #{step}" if np.ptp(costs) else name, k, cost, units[costs == cost].sum()))
    goods = pd.DataFrame(steps, columns=["good", "category", "reserve", "units"]).set_index("good")
    if data.households * len(goods) > MOST_PAIRS:
        cause = f"{data.households * len(goods):,} pairs are too many for an assignment market"
        raise InputError(f"{cause} (at most {MOST_PAIRS:,}). Divide all counts by a common factor.")
    for n, (name, size, _) in enumerate(data.groups):
        incomes = data.incomes.at(data.values, 1 + np.arange(size), size)
        negated, firsts, counts = np.unique(-incomes, return_index=True, return_counts=True)
        names = pd.Index([f"{name or 'household'} {first + 1}" for first in firsts], name="buyer")
        groups.append(pd.DataFrame({"group": n, "wealth": -negated, "count": counts}, names))
    buyers, quality = pd.concat(groups), data.option_quality[:, goods["category"]]
    keys = pd.MultiIndex.from_product([buyers.index, goods.index]) if data.has_tastes else goods.index
    values = quality[buyers["group"] if data.has_tastes else 0]
    utility = {p.path[1]: data.values[p.name] for p in data.parameters.values() if p.path[0] == "utility"}
    market = AssignmentMarket(
        buyers=vouched(buyers.drop(columns="group").assign(outside=data.outside_value())),
        goods=vouched(goods.drop(columns="category")),
        values=vouched(pd.DataFrame({"value": values.ravel()}, keys)),
        utility={"form": data.consumption.form, **utility},
    )
    return market, buyers, goods


def _by_game(data: RentalData, extremes: Extremes, limit: int | None) -> Equilibrium:
    market, buyers, goods = to_assignment(data)
    try:
        result = market.solve("game", prices="both" if extremes[1:] else extremes[0], max_iterations=limit)
    except InfeasibleError as error:  # its proof, in this market's terms
        income, good = buyers["wealth"][error.details["buyer"]], error.details["good"]
        raise InfeasibleError(
            f"No equilibrium exists: several households with an income of {income:,.6g} would give all of it "
            f"for a dwelling. While they can pay, too many want it, and once they cannot, '{good}' has "
            "units unlet. Raise the incomes, make the coefficients smaller, or use log utility.",
            error.details,
        ) from None
    answers, iterations, prices, allocation = {}, result.run.iterations, result.prices, result.allocation
    groups = buyers["group"].to_numpy()[buyers.index.get_indexer(pd.Index(allocation["buyer"]))]
    homes = goods["category"].to_numpy()[goods.index.get_indexer(pd.Index(allocation["good"]))]
    for extreme in extremes:
        if np.isnan(paid := prices[f"{extreme}_price"].to_numpy()).any():  # the warning says why
            raise ConvergenceError(f"{result.warnings[0]} Or ask for the other alone.", iterations=iterations)
        households = np.zeros(data.option_quality.shape, np.int64)
        sold = np.where(allocation["equilibrium"] == extreme, allocation["count"], 0).astype(np.int64)
        np.add.at(households, (groups, homes), sold)
        households[:, -1] = [group.households for group in data.groups] - households.sum(axis=1)
        # The steps that are let all have the price of the category's cheapest, which comes first.
        answers[extreme] = paid[~goods["category"].duplicated()], households
    return replace(_checked(data, "game", answers, iterations), warnings=result.warnings)

"""The equilibrium rents, by whichever of three formulations applies. Every answer goes through the check.

lemma   With common tastes, the richer a household, the better its category (Lemma 4.4). Rank the categories
        from the best. The worst lets for the lowest rent, and each better one for so much more that the
        household on the boundary is indifferent (eq. 4.9):

            h_k + g(I - p_k) = h_(k+1) + g(I - p_(k+1))

        I is the income of the poorest household in k for the maximum rents, and of the richest in k + 1
        for the minimum.
flow    With tastes, costs or an outside option: see `flow`.
game    The same as an assignment market. A buyer is the households of one group and income, and a good is
        one step of a category's costs.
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

SOLVERS = {"lemma": "NumPy", "flow": "HiGHS", "game": "networkx"}  # by formulation
FEW = 50  # households, whom GAME places at once
MOST_PAIRS = 20_000_000  # of a household and a step of supply, for GAME
_EXTREMES = {"min": ("min",), "max": ("max",), "both": ("min", "max")}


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
    notes: tuple[str, ...] = ()  # why this formulation was used

    @property
    def let(self) -> Array:
        """The units that are let in each category."""
        return self.households[:, :-1].sum(axis=0)


class InapplicableError(InputError):
    """The market may well have an equilibrium, but not the lemma's."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Lemma 4.4 does not apply: {cause}. Use the formulation 'flow' or 'game'.")
        self.cause = cause


def equilibrium(data: RentalData, prices: str, formulation: str, limit: int | None = None) -> Equilibrium:
    """`prices` is 'min', 'max' or 'both'. With 'auto', a note says why the lemma was passed over."""
    if formulation != "auto":
        return {"lemma": _by_lemma, "flow": _by_flow, "game": _by_game}[formulation](data, prices, limit)
    try:
        return _by_lemma(data, prices, limit)
    except InapplicableError as error:
        cause = f"Lemma 4.4 does not apply: {error.cause}"
    if data.households > FEW:
        try:
            return replace(_by_flow(data, prices, limit), notes=(f"The flow was used, since {cause}.",))
        except ConvergenceError:
            if limit is not None:
                raise
        cause += ", and the flow did not pass the check"
    return replace(_by_game(data, prices, limit), notes=(f"GAME was used, since {cause}.",))


def _checked(data: RentalData, formulation: str, answers: Answers, iterations: int) -> Equilibrium:
    worst: dict[str, float] = {}
    for prices, (rents, households) in answers.items():
        incomes = income_ranges(data, households)
        errors = check.residuals(data, prices, rents, households, incomes)
        if failed := check.failures(errors):
            cause = ", probably by rounding"
            remedy = "Bring very large attributes, shifts or outside values nearer to the others."
            if failed == ["budgets"]:
                cause = (
                    ": a household would give all that it has for a dwelling that it does not get, "
                    "so they are at best a limit"
                )
                remedy = "Raise the incomes, shrink the coefficients, or ask for the other extreme alone."
            message = f"The {prices}imum rents fail the check ({', '.join(failed)}){cause}. {remedy}"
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
    incomes = data.income(values, np.minimum(indifferent, data.households))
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


def _by_lemma(data: RentalData, prices: str, limit: int | None) -> Equilibrium:
    values, index = data.values, data.categories.index
    if data.has_tastes:
        raise InapplicableError("households differ in their tastes")
    data.outside_value()  # refuses a market in which not everybody can rent
    order = ranking(data.quality(values))
    last, households = boundaries(data, order), np.zeros((1, len(order) + 1), np.int64)
    households[0, order] = np.diff(last, prepend=0)
    answers = {}
    for extreme in _EXTREMES[prices]:
        rents = differential_rents(data, values, extreme)[0]
        answers[extreme] = rents, households
        for rank in np.flatnonzero(np.isnan(rents[order]))[::-1]:  # the lowest, from which the others follow
            category = index[order[rank]]
            income = data.income(values, min(last[rank] + (extreme == "min"), data.households))
            cause = (
                f"the {extreme}imum rent of '{category}' would take more than the household that sets it "
                f"can spare from its income of {income:,.6g}"
            )
            if data.outside is not None or data.costs is not None:
                raise InapplicableError(cause)
            remedy = "Raise the incomes, or make the coefficients smaller."
            details = {"category": category, "prices": extreme}
            raise InfeasibleError(f"Condition (1) of Lemma 4.4 fails: {cause}. {remedy}", details)
    try:  # the check is what tells whether the lemma's other conditions hold
        found = _checked(data, "lemma", answers, len(order) - 1)
    except ConvergenceError as error:
        failed = set(check.failures(error.residuals))
        if data.outside is not None and "outside" in failed:
            cause = f"some would rather not rent, as outside is above {data.outside_range()[1]:.6g}"
        elif data.categories.markups.any() or (data.costs and failed & {"landlords", "extreme"}):
            cause = "at its rents, landlords' costs would change the number of units that are let"
        else:
            raise
        raise InapplicableError(cause) from None
    if limit is not None and found.iterations > limit:
        cause = f"The recursion takes {found.iterations:,} iterations, not {limit:,}"
        raise ConvergenceError(f"{cause}. Raise max_iterations.", iterations=limit)
    return found


def _by_flow(data: RentalData, prices: str, limit: int | None) -> Equilibrium:
    from rbsm_opt.rental.flow import solve_flow  # late, as most markets need no HiGHS

    return _checked(data, "flow", *solve_flow(data, _EXTREMES[prices], limit))


def to_assignment(data: RentalData) -> tuple[AssignmentMarket, pd.DataFrame, pd.DataFrame]:
    """The assignment market, its buyers with the position of their `group`, and its goods' `category`."""
    from rbsm_opt.assignment import AssignmentMarket  # late, as it is slow to load

    goods = _goods(data)
    if data.households * len(goods) > MOST_PAIRS:
        raise InputError(
            f"{data.households:,} households and {len(goods):,} kinds of unit are too many for an "
            f"assignment market (at most {MOST_PAIRS:,} pairs). Divide all counts by a common factor."
        )
    buyers, quality = _buyers(data), data.option_quality[:, goods["category"]]
    values = pd.DataFrame({"value": quality[0]}, goods.index)
    if data.has_tastes:
        pairs = pd.MultiIndex.from_product([buyers.index, goods.index])
        values = pd.DataFrame({"value": quality[buyers["group"]].ravel()}, pairs)
    utility = {own.path[1]: own.value for own in data.parameters.values() if own.path[0] == "utility"}
    market = AssignmentMarket(
        buyers=vouched(buyers.drop(columns="group").assign(outside=data.outside_value())),
        goods=vouched(goods.drop(columns="category")),
        values=vouched(values),
        utility={"form": data.consumption.form, **utility},
    )
    return market, buyers, goods


def _goods(data: RentalData) -> pd.DataFrame:
    """Each good is named by its category, with a number if that has several steps."""
    steps = pd.DataFrame(data.supply()._asdict()).rename(columns={"cost": "reserve"})
    steps = steps.groupby(["category", "reserve"], as_index=False).sum()
    labels = pd.Series(data.categories.index[steps["category"]])
    numbered = labels + " #" + (steps.groupby("category").cumcount() + 1).astype(str)
    return steps.set_axis(pd.Index(labels.mask(labels.duplicated(keep=False), numbered), name="good"))


def _buyers(data: RentalData) -> pd.DataFrame:
    """Each buyer is named by its group and by the rank in it of its first household."""
    tables = []
    for n, (name, size, _) in enumerate(data.groups):
        incomes = data.incomes.at(data.values, 1 + np.arange(size), size)
        negated, firsts, counts = np.unique(-incomes, return_index=True, return_counts=True)
        labels = pd.Index([f"{name or 'household'} {first + 1}" for first in firsts], name="buyer")
        tables.append(pd.DataFrame({"group": n, "wealth": -negated, "count": counts}, labels))
    return pd.concat(tables)


def _by_game(data: RentalData, prices: str, limit: int | None) -> Equilibrium:
    market, buyers, goods = to_assignment(data)
    try:
        result = market.solve("game", prices=prices, max_iterations=limit)
    except InfeasibleError as error:  # its proof, in this market's terms
        income = buyers["wealth"][error.details["buyer"]]
        category = data.categories.index[goods["category"][error.details["good"]]]
        raise InfeasibleError(
            f"No equilibrium exists: several households with an income of {income:,.6g} would give all of it "
            f"for a dwelling. While they can pay, too many want it, and once they cannot, '{category}' has "
            "units unlet. Raise the incomes, make the coefficients smaller, or use log utility.",
            error.details,
        ) from None
    answers, iterations = {}, result.run.iterations
    for extreme in _EXTREMES[prices]:
        if (paid := result.prices[f"{extreme}_price"]).isna().any():  # the warning says why
            raise ConvergenceError(f"{result.warnings[0]} Or ask for the other alone.", iterations=iterations)
        sold = result.allocation[result.allocation["equilibrium"] == extreme]
        places = buyers["group"][sold["buyer"]].to_numpy(), goods["category"][sold["good"]].to_numpy()
        households = np.zeros(data.option_quality.shape, np.int64)
        np.add.at(households, places, sold["count"].to_numpy(np.int64))
        households[:, -1] = [group.households for group in data.groups] - households.sum(axis=1)
        # The steps that are let all have the price of the category's cheapest.
        answers[extreme] = paid.groupby(goods["category"]).min().to_numpy(), households
    return replace(_checked(data, "game", answers, iterations), warnings=result.warnings)

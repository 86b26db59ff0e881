"""Caplin and Leahy (2009): the counts of section 4, and the theorems on seeded random markets.

*Modeling House Values: Extremal Equilibria in Allocation Markets with Non-Transferable Utility.* The paper
assumes that there are no ties (G) and that nobody would spend everything (A2), and the random markets obey
both. Whether prices are an equilibrium is decided by trying every allocation.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.assignment import AssignmentMarket, AssignmentResult, Structure, count_structures
from rbsm_opt.assignment.certificate import TOLERANCE
from rbsm_opt.assignment.data import Array
from rbsm_opt.loading import bundled_model
from rbsm_opt.studies.replicate.claims import Found, Printed, Study, above, exactly

ALPHA = 0.3
INDIFFERENT = 1e-9  # in utility, or in money for a price at its reserve
FORMS: dict[str, tuple[dict[str, Any], Any, float]] = {  # settings, g, and values small enough for A2
    "linear": ({"form": "linear"}, lambda money: money, 3.0),
    "exponential": ({"form": "exponential", "alpha": ALPHA}, lambda money: -np.exp(-ALPHA * money), 0.5),
    "log": ({"form": "log"}, np.log, 1.5),
}
LARGE = 15, 10  # buyers and goods
SAME, NEVER = exactly(0, TOLERANCE), exactly(0)
FOR_TEN = Printed("more than 8.5e15", 8.5e15, 8.6e15)  # "more than" cuts the digits off
FOR_A_THOUSAND = Printed("3609.95, from more than 9e3609", 3609 + math.log10(9), 3610)


@dataclass(frozen=True, eq=False)
class RandomAuction:
    """Single buyers and goods, with outside values of 0."""

    form: str
    wealth: Array
    reserves: Array
    values: Array  # [buyer, good]

    @cached_property
    def market(self) -> AssignmentMarket:
        buyers, goods = [f"x{n}" for n in range(len(self.wealth))], list(self.labelled(self.reserves))
        pairs = pd.MultiIndex.from_product([buyers, goods], names=["buyer", "good"]).to_frame(index=False)
        return AssignmentMarket(
            buyers=pd.DataFrame({"buyer": buyers, "wealth": self.wealth}),
            goods=pd.DataFrame({"good": goods, "reserve": self.reserves}),
            values=pairs.assign(value=self.values.ravel()),
            utility=FORMS[self.form][0],
        )

    def labelled(self, prices: Array) -> dict[str, float]:
        return {f"y{n}": price for n, price in enumerate(prices.tolist())}

    def demand(self, prices: Array) -> Array:
        """The demand graph, [buyer, good], with a last column for buying nothing."""
        money = self.wealth[:, None] - np.append(prices, 0.0)
        values, of_money = np.pad(self.values, ((0, 0), (0, 1))), FORMS[self.form][1]
        with np.errstate(all="ignore"):
            utility = np.where(money > 0, values + of_money(money), -np.inf)
        return utility >= utility.max(axis=1, keepdims=True) - INDIFFERENT

    def clears(self, prices: Array) -> bool:
        """Section 2's definition, tried on every allocation that the buyers would accept."""
        dear = set(np.flatnonzero(prices > self.reserves + INDIFFERENT))
        choices = product(*map(np.flatnonzero, self.demand(prices)))
        sales = ([good for good in choice if good < len(prices)] for choice in choices)
        feasible = (prices >= self.reserves - INDIFFERENT).all()
        return bool(feasible) and any(len(set(sold)) == len(sold) and dear <= set(sold) for sold in sales)

    def contested(self, prices: Array) -> bool:
        """Condition 2 of Theorem 2: any k goods above their reserves are wanted by more than k buyers."""
        dear, demand = np.flatnonzero(prices > self.reserves + INDIFFERENT), self.demand(prices)
        sets = (list(goods) for size in range(len(dear)) for goods in combinations(dear, size + 1))
        return all(demand[:, goods].any(axis=1).sum() > len(goods) for goods in sets)


def _auctions(buyers: int, goods: int, markets: int, *forms: str) -> Iterator[RandomAuction]:
    """So many seeded markets for each of these utilities, or for all."""
    for form, seed in product(forms or FORMS, range(markets)):
        draw = np.random.default_rng([seed, buyers, goods]).uniform
        wealth, reserves = draw(5, 10, buyers), draw(0, 0.3, goods)
        yield RandomAuction(form, wealth, reserves, draw(0, FORMS[form][2], (buyers, goods)))


class Trial:
    """A small market's extremes, and prices drawn in and around them that do and do not clear it."""

    def __init__(self, auction: RandomAuction, result: AssignmentResult, kept: int = 5) -> None:
        self.auction, self.result = auction, result
        self.low, self.high = result.prices.to_numpy().T
        shares = np.random.default_rng(0).uniform(-0.2, 1.2, (200, len(self.low)))
        draws = np.maximum(self.low + shares * (self.high - self.low), auction.reserves)
        clears = np.array([auction.clears(prices) for prices in draws])
        self.clearing, self.failing = draws[clears][:kept], draws[~clears][:kept]


class Auctions(Study, title="Caplin and Leahy (2009)"):
    def solve(self, auction: RandomAuction, formulation: str = "game", **options: Any) -> AssignmentResult:
        return self.record(auction.market.solve(formulation, **options))

    def lowest(self, auction: RandomAuction, formulation: str = "game") -> Array:
        return np.asarray(self.solve(auction, formulation, prices="min").prices["min_price"])

    @cached_property
    def trials(self) -> list[Trial]:
        return [Trial(auction, self.solve(auction)) for auction in _auctions(4, 3, markets=5)]

    @cached_property
    def enumerated(self) -> list[tuple[RandomAuction, list[Structure]]]:
        """Markets of three buyers and three goods, with all their GA-structures."""
        return [(auction, list(auction.market.structures())) for auction in _auctions(3, 3, markets=2)]

    @cached_property
    def switches(self) -> dict[str, pd.Series]:
        """By utility, which of GAME's steps switch on the way to the minimum prices of ten markets."""
        steps: dict[str, list[pd.Series]] = {form: [] for form in FORMS}
        for auction in _auctions(*LARGE, markets=10):
            steps[auction.form].append(self.solve(auction, prices="min", trace=True).trace["switch"])
        return {form: pd.concat(steps[form]) for form in FORMS}


claim = Auctions.claim


def _gap(pairs: Iterable[tuple[Array, Array]], noun: str) -> Found:
    gaps = [np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs]
    return Found(np.max(gaps), f"Relative, over {len(gaps)} {noun}. The tolerance is the certificate's.")


def _exceptions(cases: Iterable[bool], noun: str) -> Found:
    """No cases give no number, so that an empty experiment confirms nothing."""
    held = list(cases)
    return Found(len(held) - sum(held) if held else math.nan, f"Of {len(held)} {noun}.")


def _formula(size: int) -> Fraction:
    """Section 4's count for as many goods as buyers, term by term."""
    forests = sum(math.comb(size, k) * k * Fraction(size) ** (size - 1 - k) for k in range(1, size + 1))
    return math.factorial(size) * Fraction(forests)


def _all_buy(structures: list[Structure]) -> list[Structure]:
    return [each for each in structures if None not in each.allocation.values()]


@claim("Section 1", "Wealth of the sea view's buyer under log utility, over that under linear", above(1))
def _sea_view(study: Auctions) -> Found:
    market = AssignmentMarket.load(bundled_model("sea-view"))
    markets = [market.replace(utility={"form": form}) for form in ("log", "linear")]
    results = [study.record(each.solve(prices="min")) for each in markets]
    log, linear = (result.allocation.set_index("good")["buyer"]["sea-view"] for result in results)
    wealth = market.tables["buyers"].set_index("buyer")["wealth"]
    note = f"Values and wealth are assumed. The {log} in place of the {linear}."
    return Found(wealth[log] / wealth[linear], note)


@claim("Theorem 1", "Prices on which Hall's conditions and the definition differ", NEVER)
def _hall(study: Auctions) -> Found:
    cases = (
        bool(trial.auction.market.verify(trial.auction.labelled(prices))) == trial.auction.clears(prices)
        for trial in study.trials
        for prices in (trial.low, trial.high, *trial.clearing, *trial.failing)
    )
    return _exceptions(cases, "price vectors")


@claim("Theorem 2", "Equilibria that its conditions wrongly call lowest or not", NEVER)
def _contested(study: Auctions) -> Found:
    cases = (
        trial.auction.contested(prices) == np.allclose(prices, trial.low, rtol=TOLERANCE, atol=0)
        for trial in study.trials
        for prices in (trial.low, trial.high, *trial.clearing)
    )
    return _exceptions(cases, "equilibria")


@claim("Theorem 3", "Gap between GAME's prices and those of a search of all GA-structures", SAME)
def _brute_force(study: Auctions) -> Found:
    pairs = []
    for auction, structures in study.enumerated:
        prices = [each.prices.to_numpy() for each in structures if each.prices is not None]
        pairs.append((study.lowest(auction), np.min([p for p in prices if auction.clears(p)], axis=0)))
    return _gap(pairs, "markets")


@claim("Section 4", "Ways to give 3 buyers one of 3 goods each", Printed("n!/(n - m!) = -2", -2, -2))
def _allocations(study: Auctions) -> Found:
    ways = len({tuple(each.allocation.values()) for each in _all_buy(study.enumerated[0][1])})
    note = "Its ! is misplaced: from n!/(n - m)!, the paper's own figure for 10 buyers follows."
    corroborated = ways == math.perm(3, 3) and FOR_TEN.admits(count_structures(10, 10))
    return Found(ways, f"Counted one by one. {note}", corroborated=corroborated)


@claim("Section 4", "GA-structures in which all of 3 buyers buy one of 3 goods", exactly(float(_formula(3))))
def _listed(study: Auctions) -> Found:
    return Found(len(_all_buy(study.enumerated[0][1])), "Counted one by one, against the paper's formula.")


@claim("Section 4", "The same with null goods", above(float(_formula(3))))
def _with_null_goods(study: Auctions) -> Found:
    return Found(len(study.enumerated[0][1]), "Counted one by one.")


@claim("Section 4", "GA-structures for 10 buyers and goods", FOR_TEN)
def _ten(study: Auctions) -> Found:
    return Found(count_structures(10, 10), "The printed digits are read as cut off, not rounded.")


@claim("Section 4", "Log10 of the GA-structures for 1,000 buyers and goods", FOR_A_THOUSAND)
def _thousand(study: Auctions) -> Found:
    count = count_structures(1000, 1000)
    note = "True as a bound, but not the value of the paper's formula, summed here in whole numbers."
    corroborated = count == _formula(1000) and FOR_TEN.admits(count_structures(10, 10))
    return Found(math.log10(count), note, corroborated=corroborated)


@claim("Footnote 10", "Gap in minimum prices when buyers enter in reverse order", SAME)
def _order(study: Auctions) -> Found:
    pairs = []
    for auction in _auctions(*LARGE, markets=3):
        reverse = replace(auction, wealth=auction.wealth[::-1], values=auction.values[::-1])
        pairs.append((study.lowest(reverse), study.lowest(auction)))
    return _gap(pairs, "markets")


@claim("Theorem 4", "Gap between GAME's minimum prices and a linear program's", SAME)
def _programs(study: Auctions) -> Found:
    pairs = ((study.lowest(one), study.lowest(one, "lp")) for one in _auctions(*LARGE, 5, "linear"))
    return _gap(pairs, "linear markets")


@claim("Section 6.1.2", "Switches under {} utility", {"exponential": NEVER})
@claim("Section 6.1.1", "Switches under {} utility", {"linear": NEVER})
def _switches(form: str, study: Auctions) -> Found:
    steps, control = study.switches[form], study.switches["log"]
    return Found(steps.sum(), f"In {len(steps):,} steps of GAME. Log utility has {control.sum()}.")


@claim("Section 6.1.2", "Gap between exp(alpha p) and the prices of the transformed linear market", SAME)
def _transformed(study: Auctions) -> Found:
    pairs = []
    for auction in _auctions(*LARGE, 5, "exponential"):
        wealth = np.exp(ALPHA * auction.wealth)  # prices less 1, so that buying nothing still costs 0
        reserves, values = np.expm1(ALPHA * auction.reserves), auction.values * wealth[:, None]
        linear = study.lowest(RandomAuction("linear", wealth, reserves, values), "lp")
        pairs.append((np.exp(ALPHA * study.lowest(auction)), 1 + linear))
    return _gap(pairs, "markets")


@claim("(6.4)", "Gap between its two sides along the chains under log utility", SAME)
def _affine(study: Auctions) -> Found:
    pairs = []
    for auction in _auctions(*LARGE, 5, "log"):
        forest = study.solve(auction, prices="min").forest()
        for held, good, buyer in forest.edges(data="buyer"):
            if forest.nodes[held]["kind"] == "good":
                a, k, next_k = (int(label[1:]) for label in (buyer, held, good))
                chi = np.exp(auction.values[a, k] - auction.values[a, next_k])
                affine = (1 - chi) * auction.wealth[a] + chi * forest.nodes[held]["price"]
                pairs.append((forest.nodes[good]["price"], affine))
    return _gap(pairs, "links")


@claim(
    "Theorem 5, section 6.1", "Random markets without exactly one GA-structure at the minimum prices", NEVER
)
def _generic(study: Auctions) -> Found:
    cases = (sum(each.is_equilibrium for each in structures) == 1 for _, structures in study.enumerated)
    return _exceptions(cases, "markets. This tests Assumption G at the end of the path only")


@claim("Sections 2, 7.1", "Failures of the lattice between GAME's two extremes", NEVER)
def _lattice(study: Auctions) -> Found:
    cases = (
        trial.auction.clears(prices)
        and bool(((trial.low - TOLERANCE <= prices) & (prices <= trial.high + TOLERANCE)).all())
        for trial in study.trials
        for pair in combinations((trial.low, trial.high, *trial.clearing), 2)
        for prices in (np.minimum(*pair), np.maximum(*pair))
    )
    return _exceptions(cases, "meets and joins of equilibria")


@claim("Theorem 6", "Reserves between the extremes whose minimum prices are no equilibrium", NEVER)
def _sufficient(study: Auctions) -> Found:
    cases = (one.auction.clears(prices) for one in study.trials for prices in one.result.sample(8).to_numpy())
    return _exceptions(cases, "random reserves, under linear, exponential and log utility")


@claim("Theorem 6", "Gap between an equilibrium and the minimum prices with it as reserves", SAME)
def _necessary(study: Auctions) -> Found:
    pairs = (
        (study.lowest(replace(trial.auction, reserves=prices)), prices)
        for trial in study.trials
        for prices in trial.clearing
    )
    return _gap(pairs, "equilibria found by trial")

"""Caplin and Leahy (2009): the counts of section 4, and the theorems on seeded random markets."""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import combinations

import numpy as np

from rbsm_opt.assignment import AssignmentMarket, Structure, count_structures
from rbsm_opt.assignment.certificate import TOLERANCE
from rbsm_opt.assignment.utility import Array
from rbsm_opt.loading import bundled_model
from rbsm_opt.studies.replicate.auctions import ALPHA, Auction, Auctions, each_form
from rbsm_opt.studies.replicate.claims import Found, Paper, Printed, above, exactly
from rbsm_opt.tables import Folder

PAPER = Paper("Caplin and Leahy (2009)", Auctions)
SAME, NEVER = exactly(0, TOLERANCE), exactly(0)
FOR_TEN = Printed("more than 8.5e15", 8.5e15, 8.6e15)  # "more than" cuts the digits off
FOR_A_THOUSAND = Printed("3609.95, from more than 9e3609", 3609 + math.log10(9), 3610)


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


@PAPER.claim(
    "Section 1", "Wealth of the sea view's buyer under log utility, over that under linear", above(1)
)
def _sea_view(study: Auctions) -> Found:
    market = AssignmentMarket.from_folder(Folder(bundled_model("sea-view")))
    log, linear = (
        study.record(market.replace(utility={"form": form}).solve(prices="min"))
        .allocation.set_index("good")
        .loc["sea-view", "buyer"]
        for form in ("log", "linear")
    )
    wealth = market.tables["buyers"].set_index("buyer")["wealth"]
    return Found(
        wealth[log] / wealth[linear], f"Values and wealth are assumed. The {log} in place of the {linear}."
    )


@PAPER.claim("Theorem 1", "Prices on which Hall's conditions and the definition differ", NEVER)
def _hall(study: Auctions) -> Found:
    cases = (
        bool(trial.auction.market.verify(trial.auction.labelled(prices))) == trial.auction.clears(prices)
        for trial in study.trials
        for prices in (trial.low, trial.high, *trial.clearing, *trial.failing)
    )
    return _exceptions(cases, "price vectors")


@PAPER.claim("Theorem 2", "Equilibria that its conditions wrongly call lowest or not", NEVER)
def _contested(study: Auctions) -> Found:
    cases = (
        trial.auction.contested(prices) == np.allclose(prices, trial.low, rtol=TOLERANCE, atol=0)
        for trial in study.trials
        for prices in (trial.low, trial.high, *trial.clearing)
    )
    return _exceptions(cases, "equilibria")


@PAPER.claim("Theorem 3", "Gap between GAME's prices and those of a search of all GA-structures", SAME)
def _brute_force(study: Auctions) -> Found:
    pairs = []
    for auction, structures in study.enumerated:
        prices = [each.prices.to_numpy() for each in structures if each.prices is not None]
        pairs.append((study.lowest(auction), np.min([p for p in prices if auction.clears(p)], axis=0)))
    return _gap(pairs, "markets")


@PAPER.claim("Section 4", "Ways to give 3 buyers one of 3 goods each", Printed("n!/(n - m!) = -2", -2, -2))
def _allocations(study: Auctions) -> Found:
    ways = len({tuple(each.allocation.values()) for each in _all_buy(study.enumerated[0][1])})
    note = (
        "Counted one by one. It should be n!/(n - m)!, with which the paper's figure for 10 buyers follows."
    )
    return Found(
        ways, note, corroborated=ways == math.perm(3, 3) and FOR_TEN.admits(count_structures(10, 10))
    )


@PAPER.claim(
    "Section 4", "GA-structures in which all of 3 buyers buy one of 3 goods", exactly(float(_formula(3)))
)
def _listed(study: Auctions) -> Found:
    return Found(len(_all_buy(study.enumerated[0][1])), "Counted one by one, against the paper's formula.")


@PAPER.claim("Section 4", "The same with null goods", above(float(_formula(3))))
def _with_null_goods(study: Auctions) -> Found:
    return Found(len(study.enumerated[0][1]), "Counted one by one.")


@PAPER.claim("Section 4", "GA-structures for 10 buyers and goods", FOR_TEN)
def _ten(study: Auctions) -> Found:
    return Found(count_structures(10, 10), "The printed digits are read as cut off, not rounded.")


@PAPER.claim("Section 4", "Log10 of the GA-structures for 1,000 buyers and goods", FOR_A_THOUSAND)
def _thousand(study: Auctions) -> Found:
    count = count_structures(1000, 1000)
    note = "True as a bound, but not the value of the paper's formula, summed here in whole numbers."
    corroborated = count == _formula(1000) and FOR_TEN.admits(count_structures(10, 10))
    return Found(math.log10(count), note, corroborated=corroborated)


@PAPER.claim("Footnote 10", "Gap in minimum prices when buyers enter in reverse order", SAME)
def _order(study: Auctions) -> Found:
    pairs = (
        (
            study.lowest(replace(auction, wealth=auction.wealth[::-1], values=auction.values[::-1])),
            study.lowest(auction),
        )
        for auction in each_form(15, 10, markets=3)
    )
    return _gap(pairs, "markets")


@PAPER.claim("Theorem 4", "Gap between GAME's minimum prices and a linear program's", SAME)
def _programs(study: Auctions) -> Found:
    auctions = (Auction.random("linear", 15, 10, seed) for seed in range(5))
    return _gap(
        ((study.lowest(auction), study.lowest(auction, "lp")) for auction in auctions), "linear markets"
    )


def _switches(form: str, study: Auctions) -> Found:
    steps, control = study.traces[form], study.traces["log"]
    note = f"In {len(steps):,} steps of GAME. Log utility has {control['switch'].sum()}."
    return Found(steps["switch"].sum(), note)


for _source, _form in {"Section 6.1.1": "linear", "Section 6.1.2": "exponential"}.items():
    PAPER.claim(_source, f"Switches under {_form} utility", NEVER)(partial(_switches, _form))


@PAPER.claim(
    "Section 6.1.2", "Gap between exp(alpha p) and the prices of the transformed linear market", SAME
)
def _transformed(study: Auctions) -> Found:
    pairs = []
    for seed in range(5):
        auction = Auction.random("exponential", 15, 10, seed)
        wealth = np.exp(ALPHA * auction.wealth)  # prices less 1, so that buying nothing still costs 0
        linear = Auction(
            "linear", wealth, np.expm1(ALPHA * auction.reserves), auction.values * wealth[:, None]
        )
        pairs.append((np.exp(ALPHA * study.lowest(auction)), 1 + study.lowest(linear, "lp")))
    return _gap(pairs, "markets")


@PAPER.claim("(6.4)", "Gap between its two sides along the chains under log utility", SAME)
def _affine(study: Auctions) -> Found:
    pairs = []
    for seed in range(5):
        auction = Auction.random("log", 15, 10, seed)
        forest = study.solve(auction, prices="min").forest()
        for held, good, buyer in forest.edges(data="buyer"):
            if forest.nodes[held]["kind"] == "good":
                a, k, next_k = (int(label[1:]) for label in (buyer, held, good))
                chi = np.exp(auction.values[a, k] - auction.values[a, next_k])
                affine = (1 - chi) * auction.wealth[a] + chi * forest.nodes[held]["price"]
                pairs.append((forest.nodes[good]["price"], affine))
    return _gap(pairs, "links")


@PAPER.claim(
    "Theorem 5, section 6.1", "Random markets without exactly one GA-structure at the minimum prices", NEVER
)
def _generic(study: Auctions) -> Found:
    cases = (sum(each.is_equilibrium for each in structures) == 1 for _, structures in study.enumerated)
    return _exceptions(cases, "markets. This tests Assumption G at the end of the path only")


@PAPER.claim("Sections 2, 7.1", "Failures of the lattice between GAME's two extremes", NEVER)
def _lattice(study: Auctions) -> Found:
    cases = (
        trial.auction.clears(prices)
        and bool(((trial.low - TOLERANCE <= prices) & (prices <= trial.high + TOLERANCE)).all())
        for trial in study.trials
        for pair in combinations((trial.low, trial.high, *trial.clearing), 2)
        for prices in (np.minimum(*pair), np.maximum(*pair))
    )
    return _exceptions(cases, "meets and joins of equilibria")


@PAPER.claim("Theorem 6", "Reserves between the extremes whose minimum prices are no equilibrium", NEVER)
def _sufficient(study: Auctions) -> Found:
    cases = (
        trial.auction.clears(prices) for trial in study.trials for prices in trial.result.sample(8).to_numpy()
    )
    return _exceptions(cases, "random reserves, under linear, exponential and log utility")


@PAPER.claim("Theorem 6", "Gap between an equilibrium and the minimum prices with it as reserves", SAME)
def _necessary(study: Auctions) -> Found:
    pairs = (
        (study.lowest(replace(trial.auction, reserves=prices)), prices)
        for trial in study.trials
        for prices in trial.clearing
    )
    return _gap(pairs, "equilibria found by trial")

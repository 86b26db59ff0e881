"""The conditions of an extreme equilibrium, from the input as read and the answer alone.

The solvers work with bids, which invert the utility of money. Nothing here inverts it: every condition is
a question of which of two offers a buyer prefers, under value + g(wealth - price). No solver calls this
code, and it calls none of theirs.

Every comparison has a slack: the share of itself by which each of its two prices may be out. So what is
allowed for one buyer never depends on the size of any other number in the market.

That no equilibrium lies beyond given prices is Caplin and Leahy's Theorem 2, and its mirror image. Suppose
that an equilibrium priced a set of goods below the bound. Those who hold the set would still want only goods
in it, and so would anyone else whom one of them tempts: too many buyers. Suppose that it priced a set above
the bound. All its units would be sold, to buyers who hold the set now; so none of those may be ready to
leave. Every set is ruled out at once if chains of such buyers reach every good.

With equal budgets the last prices alone cannot always show this, since equilibria may lie in separate
pieces. The answer then brings earlier bounds, each of which is proved in the same way from those before.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.data import (
    BLOCK,
    Array,
    AssignmentData,
    ExtremePrices,
    Holdings,
    Indices,
    Mask,
    PriceBound,
    totals,
)
from rbsm_opt.extremes import Extreme

CONDITIONS = ("clearing", "budgets", "buyers", "sellers", "chains")
TOLERANCE = 1e-9
SLACKS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10, TOLERANCE, 1e-6, 1e-3, 1.0)
ROUNDING = 1e-14  # of a price, by which it may exceed the wealth that it equals
EXACTER = 1e-3  # the slack of a number that was given, over that of a price that was computed
FINEST = 1e-4  # share of a buyer's usual difference in value, which the slack must not hide
IN_MONEY = ' Values are in units of utility: if yours are in money, set form = "linear" under [utility].'


@dataclass(frozen=True, eq=False)
class Certificate:
    """Each residual is a share of a price, or for `clearing` a number of units."""

    residuals: dict[str, float]
    close_call: str = ""  # about two bids that floating point cannot rank, if there are any
    stranded: bool = False  # whether some good has unsold units, and a minimum price that is only a limit

    @property
    def failures(self) -> list[str]:
        failed = [name for name, residual in self.residuals.items() if not residual <= TOLERANCE]
        return failed or (["precision"] if self.close_call else [])

    @property
    def proves_none_exists(self) -> bool:
        """Whether these are the lowest prices without excess demand, and yet leave a good stranded.

        An equilibrium would price every stranded good higher. The goods that it priced higher would all
        be sold, and only to buyers who hold them now, of whom there are too few.
        """
        return self.stranded and self.failures == ["sellers"] and not self.close_call


def certify(market: AssignmentData, answer: ExtremePrices, extreme: Extreme | None) -> Certificate:
    """Whether the answer is an equilibrium, and unless `extreme` is None the lowest or the highest."""
    prices, holdings, strict, attained = answer.prices, answer.holdings, answer.strict, answer.attained
    buyer, good, number = holdings
    in_order = np.where(strict, (attained >= prices) & (extreme == "min"), attained == prices)
    if not (np.isfinite(attained).all() and in_order.all() and attained[-1] == 0 and not strict[-1]):
        return Certificate(dict.fromkeys(CONDITIONS, np.inf))
    placed, unsold = totals(buyer, number, len(market.buyers)), holdings.unsold(market)
    rivals = Rivals(market, prices, strict, holdings)
    views = [rivals, Rivals(market, attained, np.zeros_like(strict), holdings)] if strict.any() else [rivals]
    tradable = bool((rivals.held.pair >= 0).all())
    paid = affordable(market, rivals.held, strict=True) | ~strict[good]
    debt = _share(np.maximum(attained[good] - market.wealth[buyer], 0.0), attained[good])
    premium = _share(attained - market.reserves, attained)
    residuals = {
        "clearing": max(np.abs(placed - market.counts).max(), -unsold.min(), -number.min(initial=0)),
        "budgets": debt.max(initial=0.0) if paid.all() else np.inf,
        "buyers": _least_slack(lambda slack: tradable and not any(v.envied(slack).any() for v in views)),
        "sellers": np.where(unsold > 0, np.where(strict, np.inf, np.abs(premium)), -premium).max(),
        "chains": _extremeness(market, answer, extreme, rivals) if extreme else 0.0,
    }
    slack = max(residuals["buyers"], residuals["chains"], residuals["budgets"])
    return Certificate(
        {name: float(residual) + 0.0 for name, residual in residuals.items()},  # without -0.0
        _close_call(rivals, min(max(slack, SLACKS[1]), TOLERANCE)),
        bool((strict & (unsold > 0)).any() and (prices >= market.reserves).all()),
    )


def _share(error: Array, prices: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, error / np.abs(prices))


def _least_slack(holds: Callable[[float], bool]) -> float:
    return next((slack for slack in SLACKS if holds(slack)), np.inf)


# Which of two offers a buyer prefers


class Offers(NamedTuple):
    """Goods at prices, each to one buyer."""

    pair: Indices
    price: Array

    def at(self, kept: Mask | Indices | slice) -> Offers:
        return Offers(self.pair[kept], self.price[kept])


def offers(market: AssignmentData, pairs: Indices, prices: Array) -> Offers:
    return Offers(pairs, prices[market.pairs.good[pairs]])


def affordable(market: AssignmentData, offer: Offers, strict: Mask | bool = False) -> Mask:
    """Whether the buyer can pay the price, or where `strict` a little more."""
    wealth = market.wealth[market.pairs.buyer[offer.pair]]
    return np.where(strict, offer.price < wealth * (1 - ROUNDING), offer.price <= wealth * (1 + ROUNDING))


def prefers(market: AssignmentData, one: Offers, other: Offers, slack: float) -> Mask:
    """Whether `one` is strictly better, budget aside, even with the slack turned against it."""
    first, second = market.pairs.value[one.pair], market.pairs.value[other.pair]
    return _outweighs(market, first - second - _noise(first, second, slack), one, other, slack)


def best(market: AssignmentData, offer: Offers) -> Offers:
    """The best of each buyer's offers, which must be in order of buyer. It is a knock-out tournament."""
    while True:
        buyer = market.pairs.buyer[offer.pair]
        rank = np.arange(len(buyer)) - buyer.searchsorted(buyer)
        second = np.flatnonzero(rank % 2)
        if not len(second):
            return offer
        wins = prefers(market, offer.at(second), offer.at(second - 1), 0.0)
        kept = np.ones(len(buyer), bool)
        kept[second - wins] = False
        offer = offer.at(kept)


def _noise(first: Array, second: Array, slack: float) -> Array:
    """By how much the difference of two values may be out. Equal values are taken to be exactly so."""
    return (first != second) * (EXACTER * slack) * (np.abs(first) + np.abs(second))


def _outweighs(market: AssignmentData, gain: Array, one: Offers, other: Offers, slack: float) -> Mask:
    """Whether gain > g(wealth - other price) - g(wealth - one price)."""
    buyer = market.pairs.buyer[one.pair]
    wealth = market.wealth[buyer]
    floor = EXACTER * wealth if market.function else 0.0  # a function sees only wealth - price
    asked = one.price + slack * (np.abs(one.price) + floor)
    instead = other.price - slack * (np.abs(other.price) + floor)
    if market.form == "linear":
        return gain > asked - instead
    asked, instead = np.minimum(asked, wealth), np.minimum(instead, wealth)
    with np.errstate(all="ignore"):
        if market.function:
            level = np.vectorize(market.call, [float])
            ours = level(buyer, market.pairs.good[one.pair], wealth - asked)
            theirs = level(buyer, market.pairs.good[other.pair], wealth - instead)
            noise = EXACTER * slack * np.abs(np.where(np.isfinite(ours), ours, 0.0))
            return gain - noise > theirs - ours
        # In logarithms, since the utility of a sum of money may be too small or too large for a float.
        extra = asked - instead
        loss = _log_loss(market, buyer, wealth - np.maximum(asked, instead), np.abs(extra))
        margin = np.log(np.abs(gain)) - loss
    return np.where(gain > 0, (extra <= 0) | (margin > 0), (extra < 0) & ((gain == 0) | (margin < 0)))


def _log_loss(market: AssignmentData, buyer: Indices, money: Array, more: Array) -> Array:
    """ln(g(money + more) - g(money)), without subtracting numbers that are nearly equal."""
    if market.form == "log":
        return np.log(np.log1p(more / money))
    if market.form == "exponential":
        alpha = market.parameters["alpha"][buyer]
        return np.log(-np.expm1(-alpha * more)) - alpha * money
    scale, shift, exponent = (market.parameters[name][buyer] for name in ("scale", "shift", "exponent"))
    low = np.maximum(money + shift, 0.0)
    share = np.abs(np.expm1(-exponent * np.log1p(more / low)))
    return np.log(np.abs(scale) * share) + exponent * np.log(money + shift + more)


class Rivals:
    """Each holding beside every other good that its buyer can pay for and does not clearly like less.

    A `strict` price stands for one that is higher by as little as you like.
    """

    def __init__(self, market: AssignmentData, prices: Array, strict: Mask, holdings: Holdings) -> None:
        self.market, pairs = market, market.pairs
        self.held = offers(market, pairs.find(holdings.buyer, holdings.good), prices)
        sizes, found = pairs.starts[holdings.buyer + 1] - pairs.starts[holdings.buyer], []
        cuts = np.flatnonzero(np.diff(sizes.cumsum() // BLOCK)) + 1
        for chunk in np.split(np.arange(len(sizes)), cuts):
            rows, others = chunk.repeat(sizes[chunk]), pairs.of_buyers(holdings.buyer[chunk])
            own, other = self.held.at(rows), offers(market, others, prices)
            near = (others != own.pair) & affordable(market, other) & ~prefers(market, own, other, TOLERANCE)
            found.append((rows[near], others[near]))
        rows, others = map(np.concatenate, zip(*found, strict=True))
        self.own, self.other = self.held.at(rows), offers(market, others, prices)
        self.own_good, self.other_good = pairs.good[self.own.pair], pairs.good[others]
        self._own_strict, self._other_strict = strict[self.own_good], strict[self.other_good]

    def envied(self, slack: float) -> Mask:
        """Whether the buyer would rather have the other good, and can pay for it."""
        within_means = affordable(self.market, self.other, self._other_strict)
        return within_means & self._wins(self._own_strict & ~self._other_strict, slack)

    def tempting(self, slack: float) -> Mask:
        """Whether the buyer would rather have the other good if it cost any less."""
        return self._wins(self._own_strict | ~self._other_strict, slack)

    def tied(self, slack: float) -> Mask:
        market = self.market
        return ~prefers(market, self.own, self.other, slack) & ~prefers(market, self.other, self.own, slack)

    def _wins(self, ties: Mask, slack: float) -> Mask:
        """Whether the other good is better, or where it wins `ties` no worse."""
        wins = np.empty(len(ties), bool)
        wins[ties] = ~prefers(self.market, self.own.at(ties), self.other.at(ties), slack)
        wins[~ties] = prefers(self.market, self.other.at(~ties), self.own.at(~ties), slack)
        return wins


# That no equilibrium lies further out


def _extremeness(market: AssignmentData, answer: ExtremePrices, extreme: Extreme, rivals: Rivals) -> float:
    """The least slack under which each bound follows from those before. The answer is the last of them."""
    last = PriceBound(np.arange(market.null), answer.prices[:-1], answer.strict[:-1], answer.holdings)
    if extreme == "min":
        prices, strict = market.reserves.copy(), np.zeros(market.null + 1, bool)
        slacks = [_prove_floor(market, prices, strict, bound) for bound in answer.proof]
        return max([*slacks, _prove_floor(market, prices, strict, last, rivals)])
    prices = np.append(np.full(market.null, np.inf), 0.0)
    assured, slacks = offers(market, market.pairs.outside.copy(), prices), []
    for bound in answer.proof:
        slacks.append(_prove_ceiling(market, prices, assured, bound))
        better = best(market, _offered(market, bound.goods, prices, assured))
        buyer = market.pairs.buyer[better.pair]
        gains = prefers(market, better, assured.at(buyer), 0.0)
        assured.pair[buyer[gains]], assured.price[buyer[gains]] = better.at(gains)
    return max([*slacks, _prove_ceiling(market, prices, assured, last)])


def _prove_floor(
    market: AssignmentData, prices: Array, strict: Mask, bound: PriceBound, rivals: Rivals | None = None
) -> float:
    """Write a bound into the lower bounds so far, and give the slack under which it follows from them."""
    before, was_strict = prices.copy(), strict.copy()
    prices[bound.goods], strict[bound.goods] = bound.prices, bound.strict
    rivals = rivals or Rivals(market, prices, strict, bound.holdings)
    if not _is_sound(market, bound, rivals.held):
        return np.inf
    rise, unsold = prices - before, bound.holdings.unsold(market)

    def proved(slack: float) -> bool:
        """Each good is overdemanded or no dearer, or is full and tempts the holder of a pinned good."""
        margin = slack * np.abs(prices)
        pinned = (unsold < 0) | np.where(strict & ~was_strict, rise < -margin, rise <= margin)
        links = (unsold[rivals.other_good] <= 0) & rivals.tempting(slack)
        chained = reached(pinned, rivals.own_good[links], rivals.other_good[links])
        return bool(chained.all()) and not rivals.envied(slack).any()

    return _least_slack(proved)


@np.errstate(invalid="ignore")
def _prove_ceiling(market: AssignmentData, prices: Array, assured: Offers, bound: PriceBound) -> float:
    """The same for upper bounds. `assured` is the best offer that each buyer is sure of so far."""
    pairs, goods, holdings, before = market.pairs, bound.goods, bound.holdings, prices.copy()
    prices[goods] = bound.prices
    held = offers(market, pairs.find(holdings.buyer, holdings.good), prices)
    if not _is_sound(market, bound, held) or (bound.prices < market.reserves[goods]).any():
        return np.inf

    # To save work, leave out the offers that are clearly worse than one that the buyer has.
    standard = Offers(assured.pair.copy(), assured.price.copy())
    rising = affordable(market, held, strict=True) & np.isin(holdings.good, goods)
    standard.pair[holdings.buyer[rising]], standard.price[holdings.buyer[rising]] = held.at(rising)
    near = _offered(market, goods, prices, standard)

    # Bidders are those who could pay more for one of these goods, and `top` is the best such offer of each.
    top = best(market, near.at(affordable(market, near, strict=True)))
    bidders = pairs.buyer[top.pair]
    near = near.at(np.isin(pairs.buyer[near.pair], bidders))
    near_bidder = bidders.searchsorted(pairs.buyer[near.pair])
    unplaced = (totals(holdings.buyer, holdings.number, len(market.buyers)) < market.counts)[bidders]

    def proved(slack: float) -> bool:
        """Each good has units to spare or is no cheaper, or its holder would leave for a pinned good."""
        keen = prefers(market, top, assured.at(bidders), slack)
        stays = np.isin(holdings.buyer, bidders[keen])
        staying = Holdings._make(column[stays] for column in holdings)
        holders, spare = bidders.searchsorted(staying.buyer), staying.unsold(market)
        envious = prefers(market, top.at(holders), held.at(stays), slack)
        if (spare < 0).any() or unplaced[keen].any() or envious.any():
            return False
        pinned = (spare > 0) | ~(before - prices > slack * np.abs(prices))
        ready = ~prefers(market, top.at(near_bidder), near, slack)  # to leave for this good
        first = len(prices)  # links run from a good to a bidder, and on to the goods that it holds
        tails = np.append(pairs.good[near.pair[ready]], first + holders)
        heads = np.append(first + near_bidder[ready], staying.good)
        return bool(reached(np.append(pinned, np.zeros_like(keen)), tails, heads)[:first].all())

    return _least_slack(proved)


def _offered(market: AssignmentData, goods: Indices, prices: Array, standard: Offers) -> Offers:
    """By buyer, the offers of these goods that it can pay for and that do not clearly lose to `standard`."""
    pairs, found, chosen = market.pairs, [], np.bincount(goods, minlength=len(prices)) > 0
    blocks: Iterable[Indices] = pairs.blocks()
    if 0 < len(goods) < market.null:
        blocks = [np.sort(np.concatenate([pairs.of_good(good) for good in goods]))]
    for block in blocks:
        offer = offers(market, block[chosen[pairs.good[block]]], prices)
        offer = offer.at(affordable(market, offer))
        found.append(offer.pair[~prefers(market, standard.at(pairs.buyer[offer.pair]), offer, TOLERANCE)])
    return offers(market, np.concatenate(found), prices)


def _is_sound(market: AssignmentData, bound: PriceBound, held: Offers) -> bool:
    """Whether the holdings are of buyers who exist, and goods that they can have and pay for."""
    buyer, _, number = bound.holdings
    exist = (number > 0).all() and (totals(buyer, number, len(market.buyers)) <= market.counts).all()
    can_buy = (held.pair >= 0).all() and affordable(market, held).all()
    return bool(exist and can_buy and np.isfinite(bound.prices).all())


def reached(start: Mask, tails: Indices, heads: Indices) -> Mask:
    """The nodes at the start, and all to which links lead from them."""
    found = start.copy()
    while (live := found[tails]).any():
        found[heads[live]] = True
        tails, heads = tails[~live], heads[~live]
    return found


# That floating point has enough digits left to say who gets a good


def _close_call(rivals: Rivals, slack: float) -> str:
    """Two bids for a good that the slack hides the order of, in words; or "".

    At a price of 1e18 the last digit is 128. Buyers who choose between goods on differences of 3 are then
    indifferent to everything, and any allocation would pass. One buyer with such a coarse tie for a good
    only sets its price. With a second, either might deserve it.
    """
    market, pairs, tied = rivals.market, rivals.market.pairs, rivals.tied(slack)
    own, other = rivals.own.at(tied), rivals.other.at(tied)
    ends = Offers(np.append(own.pair, other.pair), np.append(own.price, other.price))
    noise = np.tile(_noise(pairs.value[own.pair], pairs.value[other.pair], slack), 2)
    buyer, good, holds = pairs.buyer[ends.pair], pairs.good[ends.pair], np.arange(len(noise)) < tied.sum()

    stakes = _stakes(market)[buyer]
    coarse = (good != market.null) & (stakes < np.inf)
    gain = (FINEST * stakes - noise)[coarse]
    coarse[coarse] = ~_outweighs(market, gain, ends.at(coarse), ends.at(coarse), slack)

    for each in np.unique(good[coarse]).tolist():
        rows = np.flatnonzero(coarse & (good == each))
        parties, price = market.buyers[np.unique(buyer[rows])], ends.price[rows[0]]
        contested = len(parties) > 1 and holds[rows].any()
        if contested or price - market.reserves[each] <= 2 * slack * abs(price):
            rival = f"buyer '{parties[1]}'" if contested else "the seller"
            return (
                f"at a price of {price:.6g} for good '{market.goods[each]}', floating point has too few "
                f"digits left to tell whether buyer '{parties[0]}' or {rival} should have it. Bring values, "
                f"outside values and reserves closer in size.{'' if market.form == 'linear' else IN_MONEY}"
            )
    return ""


def _stakes(market: AssignmentData) -> Array:
    """By buyer, a small but usual difference: the lower quartile of the steps between its values and 0."""
    pairs, stakes = market.pairs, np.empty(len(market.buyers))
    sizes = np.diff(pairs.starts)
    batches = sizes * len(pairs) + pairs.starts[:-1] // (16 * BLOCK)  # of rows that are equally long
    for batch in np.unique(batches):
        buyers, size = np.flatnonzero(batches == batch), batch // len(pairs)
        values = np.sort(np.insert(pairs.value[pairs.starts[buyers, None] + np.arange(size)], 0, 0.0, axis=1))
        steps = np.diff(values)
        steps[steps <= SLACKS[1] * np.abs(values[:, 1:])] = np.inf  # equal but for rounding
        steps.sort()
        stakes[buyers] = steps[np.arange(len(buyers)), np.maximum((steps < np.inf).sum(axis=1) - 1, 0) // 4]
    return stakes

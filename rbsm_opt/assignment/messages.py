"""What the user is told about an answer, or about the lack of one."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rbsm_opt.assignment.answer import ExtremePrices
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import Certificate
from rbsm_opt.assignment.chains import budget_pairs, ties
from rbsm_opt.assignment.data import AssignmentData, Extreme
from rbsm_opt.assignment.labels import too_coarse
from rbsm_opt.errors import InfeasibleError
from rbsm_opt.words import counted, listing, names


def market_warnings(bids: Bids) -> list[str]:
    market, pairs, warnings = bids.market, bids.market.pairs, []
    offers = np.minimum(bids.willingness, market.wealth[pairs.buyer])
    if not (offers >= market.reserves[pairs.good])[pairs.good != market.null].any():
        warnings.append(
            "No buyer would pay any good's reserve, so nothing is sold. Check the values and the reserves."
        )
    over = bids.overspending
    over = over[market.reserves[pairs.good[over]] <= market.wealth[pairs.buyer[over]]]
    for buyer, good in zip(pairs.buyer[over[:1]], pairs.good[over[:1]], strict=True):
        warnings.append(
            f"Assumption A2 fails for {counted(len(over), 'pair')}: buyer '{market.buyers[buyer]}' would "
            f"rather spend all their wealth ({market.wealth[buyer]:,.10g}) on good '{market.goods[good]}' "
            "than buy nothing. Caplin and Leahy assume that nobody would, which ensures an equilibrium. This "
            "market has one, but with other budgets it may have none."
        )
    return warnings


def limit_warnings(market: AssignmentData, answers: Iterable[ExtremePrices]) -> list[str]:
    return [
        f"The minimum is only a limit for {counted(int(found.strict.sum()), 'good')} "
        f"({names(market.goods[found.strict[:-1]])}). At the limit a buyer who is priced out could still "
        "pay, so the allocation holds just above it."
        for found in answers
        if found.strict.any()
    ]


def unit_warnings(market: AssignmentData, answers: Iterable[ExtremePrices]) -> list[str]:
    """Values in money dwarf a curved utility of money, so that buyers bid all that they have."""
    if market.form in ("linear", "function"):
        return []
    wealth = np.unique(market.wealth)
    for found in answers:
        prices = found.prices[:-1][found.prices[:-1] > market.reserves[: market.null]]
        nearest = wealth[np.minimum(np.searchsorted(wealth, prices), len(wealth) - 1)]
        if 2 * np.isclose(prices, nearest, rtol=1e-9, atol=0).sum() > len(prices):
            return [
                f"Most prices that buyers bid up are some buyer's whole wealth. Under {market.form} utility, "
                'values are in units of utility. If yours are in money, set form = "linear" under [utility].'
            ]
    return []


def not_certified(
    market: AssignmentData, found: ExtremePrices, extreme: Extreme, certificate: Certificate
) -> str:
    call = certificate.close_call
    cause = (
        too_coarse(market, found.prices, *call)
        if call
        else "the numbers may differ in size by more than floating point can hold. Bring values, outside "
        "values and reserves closer in size, and check that values are in units of utility."
    )
    return f"The {extreme}imum prices found fail the certificate ({', '.join(certificate.failures)}): {cause}"


def none_exists(bids: Bids, found: ExtremePrices, stranded: tuple[int, ...]) -> InfeasibleError:
    """Names the buyers whose budgets hold up a stranded good, or goods whose prices are tied to its price."""
    market, pairs = bids.market, bids.market.pairs
    ends = pairs.good[np.array(ties(bids, found)[:2])]
    ends = ends[:, found.strict[ends].all(axis=0)]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(market.null + 1, market.null + 1))
    group = connected_components(graph, directed=False)[1]
    tight = budget_pairs(bids, found)
    tight = tight[np.isin(group[pairs.good[tight]], group[list(stranded)])]
    first = tight[group[pairs.good[tight]] == group[stranded[0]]]
    buyers, goods = np.unique(pairs.buyer[first]), np.unique(pairs.good[first])
    who = f"{'buyers' if len(buyers) > 1 else 'the buyers'} {names(market.buyers[buyers])}"
    at = listing([f"'{market.goods[good]}' at {found.prices[good]:,.10g}" for good in goods])
    others = len(set(group[list(stranded)])) - 1
    more = f"{counted(others, 'more conflict is', 'more conflicts are')} of this kind. " if others else ""
    return InfeasibleError(
        f"No equilibrium exists: {who} would each spend all their wealth on {at}. Up to that price too many "
        f"buyers want too few units, and above it '{market.goods[stranded[0]]}' is left unsold. "
        f"{more}Give these buyers slightly different wealth, in rows of their own, or use log utility.",
        {
            "buyer": market.buyers[buyers[0]],
            "good": market.goods[stranded[0]],
            "prices": "min",
            "buyers": market.buyers[np.unique(pairs.buyer[tight])].tolist(),
            "goods": market.goods[np.unique(pairs.good[tight])].tolist(),
            "unsold": market.goods[list(stranded)].tolist(),
        },
    )

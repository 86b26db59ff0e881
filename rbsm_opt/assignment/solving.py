"""From a formulation's answer to a certified equilibrium, or to the reason why there is none."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rbsm_opt.assignment.answer import Answer
from rbsm_opt.assignment.certificate import TOLERANCE, Certificate, certify
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.game import Effort
from rbsm_opt.assignment.inputs import Inputs
from rbsm_opt.assignment.labels import too_coarse
from rbsm_opt.assignment.structure import Equilibrium
from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.words import counted

ROUNDS = 12  # of the search, where budgets bind

Search = Callable[[Data, Extreme, Effort], Equilibrium]


def certified(
    market: Inputs, data: Data, extreme: Extreme, search: Search, effort: Effort
) -> tuple[Equilibrium, Certificate]:
    """Search with budgets set aside, as Assumption A2 allows.

    Where A2 fails and a buyer then holds or prices a good beyond their means, that pair is taken out and
    the search is run again. Whatever is taken out, the certificate is for the whole market.
    """
    open_market, removed = data, np.zeros(data.values.shape, bool)
    for _ in range(ROUNDS):
        found = search(open_market, extreme, effort)
        found = replace(found, prices=np.maximum(found.prices, data.reserves))  # rounding only, or it fails
        certificate = certify(market, Answer.at(found.prices, found.holdings), extreme)
        if not certificate.failures:
            return found, certificate
        beyond = _beyond_means(open_market, found)
        if not beyond.any() or _regretted(data, found, removed):
            break
        removed |= beyond
        open_market = data.without(removed)
    for culprits in (removed & data.affordable(found.prices), removed):
        if culprits.any():
            raise _none_may_exist(data, extreme, *np.argwhere(culprits)[0])
    call = certificate.close_call
    cause = (
        too_coarse(market, found.prices, call.good, call.one, call.other)
        if call and not call.at_limit
        else "the numbers may differ in size by more than floating point can hold. Bring values, outside "
        "values and reserves closer in size, and check that values are in units of utility."
    )
    raise ConvergenceError(
        f"The {extreme}imum prices found fail the certificate ({', '.join(certificate.failures)}): {cause}",
        pd.Series(found.prices[:-1], data.goods),
        certificate.residuals,
        effort.steps,
    )


def idle_warnings(data: Data) -> list[str]:
    if (data.willingness >= data.reserves)[:, :-1].any():
        return []
    return ["No buyer would pay any good's reserve, so nothing is sold. Check the values and the reserves."]


def a2_warnings(data: Data) -> list[str]:
    pairs = np.argwhere(data.overspenders)
    return [
        f"Assumption A2 fails for {counted(len(pairs), 'pair')}: {_overspending(data, *pair)}. "
        "The equilibrium found is certified, but a similar market may have none."
        for pair in pairs[:1]
    ]


def rounding_warnings(data: Data, certificates: Iterable[Certificate]) -> list[str]:
    calls = [certificate.close_call for certificate in certificates if certificate.close_call]
    return [
        f"Buyers '{data.buyers[one]}' and '{data.buyers[other]}' both bid their limit for good "
        f"'{data.goods[good]}', and floating point cannot tell who bids more. Other prices may depend on "
        "that. Check that values are in units of utility, not of money."
        for good, one, other, _ in calls[:1]
        if other is not None
    ]


def _overspending(data: Data, buyer: int, good: int) -> str:
    return (
        f"buyer '{data.buyers[buyer]}' would rather spend all their wealth ({data.wealth[buyer]:,.10g}) on "
        f"good '{data.goods[good]}' than buy nothing"
    )


def _beyond_means(data: Data, found: Equilibrium) -> np.ndarray:
    """For each good, the poorer half of those who hold or price it but cannot pay, and anyone poorer still.

    The richer half stay for now, since the price may yet fall within their means.
    """
    involved = np.zeros(data.values.shape, bool)
    involved[found.holdings.buyer, found.holdings.good] = True
    for tail, head, buyer in found.chains.edges.data("buyer"):
        involved[buyer, [tail, head]] = True
    short = ~data.affordable(found.prices) & data.overspenders
    cutoffs = [
        statistics.median_low(data.wealth[column].tolist() or [-np.inf]) for column in (involved & short).T
    ]
    return short & (data.wealth[:, None] <= cutoffs)


def _regretted(data: Data, found: Equilibrium, removed: np.ndarray) -> bool:
    """Whether a price has fallen so far that a buyer who was shut out can pay it, and wants to."""
    rows, goods = np.nonzero((removed & data.affordable(found.prices))[found.holdings.buyer])
    buyers, held = found.holdings.buyer[rows], found.holdings.good[rows]
    return bool(
        (data.envy(buyers, held, goods, found.prices, data.tolerance(found.prices, TOLERANCE)) > 1).any()
    )


def _none_may_exist(data: Data, extreme: Extreme, buyer: int, good: int) -> InfeasibleError:
    return InfeasibleError(
        f"No equilibrium with {extreme}imum prices could be certified, and none may exist: "
        f"{_overspending(data, buyer, good)}, so Assumption A2 fails. Raise that buyer's wealth or outside "
        "value, lower the value, or use log utility."
        + " Minimum prices alone (--prices min) may still be certified."
        * (extreme == "max"),
        {"buyer": data.buyers[buyer], "good": data.goods[good], "prices": extreme},
    )

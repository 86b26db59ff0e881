"""The certificate: an equilibrium, beyond which there is no other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rbsm_opt.assignment.answer import ExtremePrices, PriceBound
from rbsm_opt.assignment.certificate.bounds import LowerBounds, UpperBounds
from rbsm_opt.assignment.certificate.demand import Rivals
from rbsm_opt.assignment.certificate.precision import CloseCall, close_call
from rbsm_opt.assignment.certificate.preferences import TOLERANCE, affordable, least_slack
from rbsm_opt.assignment.data import Array, AssignmentData, Extreme, Indices

CONDITIONS = ("clearing", "budgets", "buyers", "sellers", "chains")


@dataclass(frozen=True, eq=False)
class Certificate:
    """Each residual is a share of a price, or for `clearing` a number of units."""

    residuals: dict[str, float]
    close_call: CloseCall | None = None
    stranded: tuple[int, ...] = ()  # goods with unsold units, whose minimum price is only a limit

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
        return bool(self.stranded) and self.failures == ["sellers"] and not self.close_call


def certify(market: AssignmentData, answer: ExtremePrices, extreme: Extreme | None) -> Certificate:
    """Whether the answer is an equilibrium, and unless `extreme` is None the lowest or the highest."""
    prices, holdings, strict, attained = answer.prices, answer.holdings, answer.strict, answer.attained
    buyer, good, number = holdings
    in_order = np.where(strict, (attained >= prices) & (extreme == "min"), attained == prices)
    if not (np.isfinite(attained).all() and in_order.all() and attained[-1] == 0 and not strict[-1]):
        return Certificate(dict.fromkeys(CONDITIONS, np.inf))
    placed, unsold = np.zeros_like(market.counts), holdings.unsold(market)
    np.add.at(placed, buyer, number)
    rivals = Rivals(market, prices, strict, holdings)
    views = [rivals, Rivals(market, attained, strict & False, holdings)] if strict.any() else [rivals]
    tradable = bool((rivals.held.pair >= 0).all())
    paid = affordable(market, rivals.held, strict[good]) | ~strict[good]
    premium = _share(attained - market.reserves, attained)
    residuals = {
        "clearing": max(np.abs(placed - market.counts).max(), -unsold.min(), -number.min(initial=0)),
        "budgets": _overspending(market, attained, buyer, good) if paid.all() else np.inf,
        "buyers": least_slack(lambda slack: tradable and not any(v.envied(slack).any() for v in views)),
        "sellers": np.where(unsold > 0, np.where(strict, np.inf, np.abs(premium)), -premium).max(),
        "chains": _extremeness(market, answer, extreme, rivals) if extreme else 0.0,
    }
    slack = min(max(residuals["buyers"], residuals["chains"], residuals["budgets"]), TOLERANCE)
    return Certificate(
        {name: float(residual) + 0.0 for name, residual in residuals.items()},
        close_call(rivals, slack),
        tuple(np.flatnonzero(strict & (unsold > 0) & (prices >= market.reserves).all()).tolist()),
    )


def _extremeness(market: AssignmentData, answer: ExtremePrices, extreme: Extreme, rivals: Rivals) -> float:
    last = PriceBound(np.arange(market.null), answer.prices[:-1], answer.strict[:-1], answer.holdings)
    if extreme == "min":
        lower = LowerBounds(market)
        return max([*map(lower.tighten, answer.proof), lower.tighten(last, rivals)])
    upper = UpperBounds(market)
    return max([*map(upper.tighten, answer.proof), upper.tighten(last, last=True)])


def _overspending(market: AssignmentData, prices: Array, buyer: Indices, good: Indices) -> float:
    return float(_share(np.maximum(prices[good] - market.wealth[buyer], 0.0), prices[good]).max(initial=0.0))


def _share(error: Array, prices: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, error / np.abs(prices))

"""Maximum likelihood, in stages that each start from the last.

Locations give differences in tastes, and rents join them. Supply then gives shadow prices, and the common
part of tastes where there are no rents. It joins the other two only when costs or lambda are asked for,
so that assumed costs never bias what locations and rents can tell by themselves.

Without rents, supply gives the common part only beside the model's own reserve rents, or its own or estimated
costs. The deviance of its counts must then be at most twice their number, plus 10.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from rbsm_opt.calibration.arrow import Inverse, Scores
from rbsm_opt.calibration.fisher_scoring import TOLERANCE, FisherScoring
from rbsm_opt.calibration.likelihood import (
    LocationLikelihood,
    MarginLikelihood,
    RentLikelihood,
    SupplyLikelihood,
)
from rbsm_opt.calibration.section import CrossSection, FittedAuctions, Sample
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.market import reader_of
from rbsm_opt.words import counted, listing

RUNAWAY = 4.0  # in utility, for half of a term's range
MOST_RENT_WEIGHT = 1e3  # rents that fit exactly weigh this many times as much as the households
Z95 = float(ndtri(0.975))

BAD_FIT = (
    "The model's costs and lambda fit observed supply too badly to learn from it, so shadow prices are not "
    "estimated. Check their units, or estimate them."
)
UNEXPLAINED = (
    "Supply cannot show the common part of tastes, or shadow prices, as the model's costs or reserve rents "
    "are missing or do not explain it. That part is kept, and any costs take it as given. Give rents."
)
NOT_IDENTIFIED = "{} is not identified: {} The other estimates hold for the model's value."
WHY = {
    "mu": "the data fix only mu times the tastes. Rents, or bids known in money, would separate them.",
    "lambda": "what is estimated beside it can explain every difference in profit.",
}


@dataclass(frozen=True, eq=False)
class Stage:
    """The parameters that maximise the sum of some parts of the likelihood."""

    parts: tuple[str, ...]  # among "location", "rents" and "supply"
    free: Mask


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # the line search rejects such points
def maximum_likelihood(section: CrossSection, asked: Specification, *given_up: str) -> "Estimation":
    """Starts again without whatever the data prove unable to show. `given_up` says what that was, and why."""
    estimation, p = Estimation(section, asked, given_up), section.parameters
    try:
        estimation.run()
    except ConvergenceError:
        if estimation.supply is None or section.asked.needs_supply or not estimation.stages:
            raise
        return estimation.without_supply(BAD_FIT)
    if estimation.common_is_in_doubt():
        return maximum_likelihood(section, asked.but(keep_common=True), *given_up, UNEXPLAINED)
    scales = [name for name in asked.estimate if p.scales[name] in estimation.identified]
    if causes := [NOT_IDENTIFIED.format(name, WHY[name]) for name in asked.estimate if name not in scales]:
        return maximum_likelihood(section, asked.but(estimate=scales), *given_up, *causes)
    return estimation


class Estimation:
    """After `run`, `theta` maximises each of `stages`. What is `asked` may be less than the user asked."""

    def __init__(self, section: CrossSection, asked: Specification, given_up: tuple[str, ...]) -> None:
        self.section, self.asked, self.given_up = section, asked, given_up
        self.rents = RentLikelihood(section)
        self.parameters = p = section.parameters
        self.supply = None if "supply" in asked.ignore else _supply(section)
        location = MarginLikelihood() if section.observed.is_margins else LocationLikelihood()
        self.parts: dict[str, Any] = {"location": location, "rents": self.rents, "supply": self.supply}
        self.unseen = (section.sizes == 0) & (p.data.counts > 0)
        theta, lower = p.mask(p.mu, p.lambda_) * 1.0, np.where(p.mask(p.prices), 0.0, -np.inf)
        sizes = np.where(section.sizes > 0, section.sizes, 1e-3 * section.sizes[section.sizes > 0].min())
        theta[p.differences[:, 0]] = np.log(sizes / sizes[p.references][p.layout.submarket])
        diverging = p.mask(p.differences[self.unseen, 0])
        self.scoring = FisherScoring(theta, lower, p.order, sizes.sum(), diverging)
        self.held = p.mask(p.differences[p.references], p.differences[self.unseen, 1:])  # never estimated
        self.stages, self.residual = list[Stage](), 0.0
        self._latest, self._scores = FittedAuctions(section, section.sample, theta.copy()), dict[str, Any]()

    @property
    def theta(self) -> Array:
        return self.scoring.theta

    def without_supply(self, why: str) -> "Estimation":
        asked = self.asked.but(ignore=[*self.asked.ignore, "supply"])
        return maximum_likelihood(self.section, asked, *self.given_up, why)

    def auctions(self, theta: Array | None = None) -> FittedAuctions:
        """The latest are kept with their scores, since each step and test asks for them again."""
        if not np.array_equal(theta := self.theta if theta is None else theta, self._latest.theta):
            self._latest, self._scores = FittedAuctions(self.section, self.section.sample, theta.copy()), {}
        return self._latest

    def scores(self, parts: Iterable[str], theta: Array | None = None) -> Scores:
        auctions = self.auctions(theta)
        for name in set(parts) - self._scores.keys():
            self._scores[name] = self.parts[name].scores(auctions)
        return reduce(Scores.plus, (self._scores[name] for name in parts))

    def equations(self, stages: Iterable[Stage], sample: Sample | None = None) -> Scores:
        """The scores that these stages set to 0, in the observed sample or another."""
        if sample is None:
            return reduce(Scores.plus, (self.scores(stage.parts).only(stage.free) for stage in stages))
        auctions = FittedAuctions(self.section, sample, self.theta)
        each = (self.parts[name].scores(auctions).only(one.free) for one in stages for name in one.parts)
        return reduce(Scores.plus, each)

    def run(self) -> None:
        p = self.parameters
        self._fit_demand(p.mask(p.mu) & ("mu" in self.asked.estimate))
        if self.asked.keep_common:  # common tastes that rents do not identify stay at the model's values
            self.held |= (common := p.mask(p.common[:, 1:]) & ~self.stages[0].free)
            self.theta[common] = p.at_start(self.theta)[common]
        if self.supply is not None:
            self._fit_supply(self.supply, "lambda" in self.asked.estimate)
        # The search began at zeros. What the data leave open goes back to the model's own values.
        if (shift := self.along_flat(p.at_start(self.theta) - self.theta)).any():
            self.scoring.theta = np.maximum(self.theta + shift, self.scoring.lower)
            for stage in self.stages:
                self.maximise(stage)
            del self.identified

    @cached_property
    def identified(self) -> Positions:
        """The parameters that the data fix, given the rest."""
        return np.concatenate([self._independent(stage) for stage in self.stages])

    def _independent(self, stage: Stage) -> Positions:
        return self.scoring.independent(self.scoring.penalised(self.scores(stage.parts))[1], stage.free)

    def along_flat(self, shift: Array) -> Array:
        """The rest move by `shift`, and the identified parameters so that the fit stays the same."""
        p, scores = self.parameters, self.scoring.penalised(self.equations(self.stages))[1]
        shift = shift * ~(p.mask(self.identified, p.mu, p.lambda_) | self.held)
        shift = shift - Inverse(scores, self.identified).times(scores.times(shift))
        return np.where(np.abs(shift) > 1e-12, shift, 0.0)

    def common_is_in_doubt(self) -> bool:
        """Whether a common taste rests on supply alone, and may stand in for costs that the model lacks."""
        p, supply = self.parameters, self.supply
        if supply is None or not np.isin(p.common[~self.section.rented, 1:], self.identified).any():
            return False
        has_costs = len(p.costs) or "costs" in reader_of(self.section.market).inputs.tables
        return bool(supply.cells.any() and not has_costs) or supply.misfits(self.auctions())

    def _fit_demand(self, mu: Mask) -> None:
        p = self.parameters
        stage = Stage(("location",), p.mask(p.differences[p.layout.submarket >= 0]) & ~self.held)
        if self.section.observed.is_margins:
            self._restrain(stage)
        self.maximise(stage)
        if self.section.has_rent.any():
            rents, before = Stage(("rents",), p.mask(p.common[self.section.rented])), np.inf
            while self.rents.variance < 0.99 * before:  # with codes, the fit depends on the variance
                before = self.rents.variance
                self.maximise(rents)
                self._weigh_rents(len(self._independent(rents)))
            self.maximise(stage := Stage(("location", "rents"), stage.free | rents.free | mu))
            inverse = Inverse(self.scoring.penalised(self.scores(stage.parts))[1], self._independent(stage))
            self._weigh_rents(np.trace(inverse.times(self.scores(["rents"]).information)))  # their leverage
        self.maximise(stage := Stage(stage.parts, stage.free | mu))
        self.stages = [stage]

    def _restrain(self, stage: Stage) -> None:
        """Margins may fit best if a cluster never has a type. A prior as strong as their misfit holds it."""
        scoring, start, before = self.scoring, self.theta.copy(), self.scoring.diverging.copy()
        with suppress(ConvergenceError):
            self.maximise(stage)
        slopes = self.parameters.mask(self.parameters.differences[:, 1:])
        misfit, freedom, _ = self.auctions().misfit
        runaway = slopes & ((np.abs(self.theta) > RUNAWAY) | scoring.diverging)
        if runaway.any() and misfit > max(freedom, 1):
            scoring.theta, scoring.diverging = start, before | runaway
            scoring.precision = misfit / max(freedom, 1)

    def _weigh_rents(self, fitted: float) -> None:
        """The variance stays fixed within a stage: if free, it could fall to 0 on a few rents."""
        errors, mu = self.auctions().rent_errors, self.auctions().mu
        if (freedom := len(errors) - fitted) >= 1:
            most = (
                MOST_RENT_WEIGHT * self.scoring.observations * mu**2 / self.section.observed.rent_rows.sum()
            )
            widening = stdtrit(freedom, 0.975) / Z95  # as Student's t, for a variance from few rents
            self.rents.estimated_variance = float(widening**2 * (errors @ errors) / freedom)
            self.rents.variance = max(self.rents.estimated_variance, 1 / most)
            self._scores.pop("rents", None)

    def _fit_supply(self, supply: SupplyLikelihood, with_lambda: bool) -> None:
        p, (demand,) = self.parameters, self.stages
        if with_lambda:  # the model's lambda may be far too sharp to start from
            spread = p.data.lambda_ * np.subtract(*np.percentile(supply.profits(self.auctions()), [90, 10]))
            self.theta[p.lambda_] = 1 / max(spread, 1.0)
        self.scoring.theta = supply.with_rho(self.auctions())
        free = p.mask(p.common, p.rho, p.prices, p.costs) & ~demand.free & ~self.held
        self.maximise(stage := Stage(("supply",), free))
        self.stages.append(stage)
        if with_lambda:
            self.maximise(stage := Stage(("supply",), free | p.mask(p.lambda_)))
        if with_lambda or len(p.costs):
            self.stages = [Stage((*demand.parts, "supply"), demand.free | stage.free)]
            self.maximise(self.stages[0])

    def maximise(self, stage: Stage) -> None:
        """And check the first-order conditions of every free parameter, moved or not."""

        def likelihood(theta: Array) -> float:
            auctions = self.auctions(theta)
            value = sum(self.parts[name].value(auctions) for name in stage.parts)
            return value if auctions.mu > 0 else -np.inf

        scoring, scores = self.scoring, partial(self.scores, stage.parts)
        error = scoring.maximise(likelihood, scores, stage.free, self.asked.max_iterations)
        if not error <= TOLERANCE:
            remedy = "Check that mu and lambda suit the money, estimate less, or raise max_iterations."
            if (mu := self.auctions().mu) != self.section.data.mu:
                remedy = f"mu has drifted to {mu:.3g}, and the data may not fix it. Keep the model's."
            cause = f"reached no maximum in {counted(scoring.iterations, 'iteration')} (slope {error:.1e})"
            message = f"The likelihood of {listing(stage.parts)} {cause}. {remedy}"
            raise ConvergenceError(message, self.theta, {"score": error}, scoring.iterations)
        self.residual = max(self.residual, error)


def _supply(section: CrossSection) -> SupplyLikelihood | None:
    """None where nothing is built and nothing stands empty."""
    supply = SupplyLikelihood(section)
    if section.asked.needs_supply and not supply.cells.any():
        remedy = "Give last year's stock, or supply.csv (by supplier, under economies or anticipation)."
        raise InputError(f"Costs and lambda are estimated from new units, and none are observed. {remedy}")
    return supply if supply.cells.any() or len(supply.letting) else None

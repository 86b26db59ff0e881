"""Maximum likelihood, in stages that each start from the last.

Locations give differences in tastes, and rents join them. Supply then gives shadow prices, and the common
part of tastes where there are no rents. It joins the other two only when costs or lambda are asked for,
so that assumed costs never bias what locations and rents can tell by themselves.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import ndtri, stdtrit

from rbsm_opt.calibration.cross_section import CrossSection, Sample
from rbsm_opt.calibration.demand import (
    FittedAuctions,
    LocationLikelihood,
    MarginLikelihood,
    RentLikelihood,
)
from rbsm_opt.calibration.fisher_scoring import FisherScoring, Scores, independent
from rbsm_opt.calibration.parameters import Specification
from rbsm_opt.calibration.supply import SupplyLikelihood
from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.market import reader_of
from rbsm_opt.words import counted, listing

TOLERANCE = 1e-8
RUNAWAY = 4.0  # in utility, for half of a term's range
MOST_RENT_WEIGHT = 1e3  # rents that fit exactly weigh this many times as much as the households


class Likelihood(Protocol):
    """One part of the log-likelihood, that of one kind of observation."""

    def value(self, auctions: FittedAuctions) -> float: ...
    def scores(self, auctions: FittedAuctions) -> Scores: ...


@dataclass(frozen=True, eq=False)
class Stage:
    """The parameters that maximise the sum of some parts of the likelihood."""

    parts: tuple[str, ...]  # among "location", "rents" and "supply"
    free: Mask


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # the line search rejects such points
def maximum_likelihood(section: CrossSection, specification: Specification) -> "Estimation":
    """Starts again without whatever proves not to be identified, or without supply that nobody needs."""
    estimation, p, scales = Estimation(section, specification), section.parameters, specification.scales
    try:
        estimation.run()
    except ConvergenceError:
        if estimation.supply is None or section.specification.needs_supply or not estimation.stages:
            raise
        return maximum_likelihood(section, replace(specification, ignore=(*specification.ignore, "supply")))
    fixed = estimation.flat_directions()[0]
    if estimation.common_is_in_doubt(fixed):
        return maximum_likelihood(section, replace(specification, keep_common=True))
    identified = tuple(name for name in scales if {"mu": p.mu, "lambda": p.lambda_}[name] in fixed)
    if identified != scales:
        return maximum_likelihood(section, replace(specification, scales=identified))
    return estimation


class Estimation:
    """After `run`, `theta` maximises each of `stages`. `specification` may be less than was asked for."""

    def __init__(self, section: CrossSection, specification: Specification) -> None:
        self.section, self.specification = section, specification
        self.parameters = p = section.parameters
        self.rents = RentLikelihood(p.data.mu)
        self.supply = None if "supply" in specification.ignore else _supply(section)
        location = MarginLikelihood() if section.observed.is_margins else LocationLikelihood()
        self.parts: dict[str, Likelihood] = {"location": location, "rents": self.rents}
        if self.supply is not None:
            self.parts["supply"] = self.supply
        sizes = section.cluster_sizes
        self.unseen = (sizes == 0) & (p.data.counts > 0)
        theta, lower = p.mask(p.mu, p.lambda_) * 1.0, np.where(p.mask(p.prices), 0.0, -np.inf)
        sizes = np.where(sizes > 0, sizes, 1e-3 * sizes[sizes > 0].min())
        theta[p.differences[:, 0]] = np.log(sizes / sizes[p.references][p.layout.submarket])
        diverging = p.mask(p.differences[self.unseen, 0])
        self.scoring = FisherScoring(theta, lower, p.order, sizes.sum(), diverging)
        self.held = p.mask(p.differences[p.references], p.differences[self.unseen, 1:])  # never estimated
        self.stages: list[Stage] = []
        self.residual = 0.0

    @property
    def theta(self) -> Array:
        return self.scoring.theta

    def auctions(self, theta: Array | None = None) -> FittedAuctions:
        return FittedAuctions(self.section, self.section.sample, self.theta if theta is None else theta)

    def run(self) -> None:
        self._fit_demand("mu" in self.specification.scales)
        if self.specification.keep_common:
            self._hold_common()
        if self.supply is not None:
            self._fit_supply(self.supply, "lambda" in self.specification.scales)
        self._restore_start()

    def common_is_in_doubt(self, identified: Positions) -> bool:
        """Whether a common taste rests on supply alone, and may stand in for costs that the model lacks."""
        p, supply = self.parameters, self.supply
        rented = np.unique(p.layout.option_submarket[self.section.has_rent])
        if supply is None or not np.isin(np.delete(p.common, rented, axis=0)[:, 1:], identified).any():
            return False
        has_costs = len(p.costs) or "costs" in reader_of(self.section.market).inputs.tables
        return bool(supply.cells.any() and not has_costs) or supply.misfits(self.auctions())

    def _fit_demand(self, with_mu: bool) -> None:
        p = self.parameters
        free = p.mask(p.differences[p.layout.submarket >= 0]) & ~self.held
        stage = Stage(("location",), free)
        if self.section.observed.is_margins:
            self._restrain(stage)
        self.maximise(stage)
        mu = p.mask(p.mu) & with_mu
        if self.section.has_rent.any():
            common = p.mask(p.common[np.unique(p.layout.option_submarket[self.section.has_rent])])
            rents, before = Stage(("rents",), common), np.inf
            while self.rents.variance < 0.99 * before:  # with codes, the fit depends on the variance
                before = self.rents.variance
                self.maximise(rents)
                self._weigh_rents(len(self._independent(rents)[0]))
            stage = Stage(("location", "rents"), free | common | mu)
            self.maximise(stage)
            self._weigh_rents(self._rent_leverage(stage))
        self.maximise(stage := Stage(stage.parts, stage.free | mu))
        self.stages = [stage]

    def _restrain(self, stage: Stage) -> None:
        """Margins may fit best if a cluster never has a type. A prior as strong as their misfit holds it."""
        scoring, start, before = self.scoring, self.theta.copy(), self.scoring.diverging.copy()
        with suppress(ConvergenceError):
            self.maximise(stage)
        slopes = self.parameters.mask(self.parameters.differences[:, 1:])
        if (runaway := slopes & ((np.abs(self.theta) > RUNAWAY) | scoring.diverging)).any():
            misfit, freedom, _ = self.auctions().misfit
            if misfit > max(freedom, 1):
                scoring.theta, scoring.diverging = start, before | runaway
                scoring.precision = misfit / max(freedom, 1)

    def _weigh_rents(self, fitted: float) -> None:
        """The variance stays fixed within a stage: if free, it could fall to 0 on a few rents."""
        auctions = self.auctions()
        errors = auctions.rent_errors
        if (freedom := len(errors) - fitted) >= 1:
            weight = MOST_RENT_WEIGHT * self.scoring.observations * auctions.mu**2
            least = self.section.observed.rent_rows.sum() / weight
            widening = stdtrit(freedom, 0.975) / ndtri(0.975)  # as Student's t, for a variance from few rents
            self.rents.estimated_variance = float(widening**2 * (errors @ errors) / freedom)
            self.rents.variance = max(self.rents.estimated_variance, least)

    def _rent_leverage(self, stage: Stage) -> float:
        """The degrees of freedom that fitting takes from the rents."""
        kept, factor = self._independent(stage)
        own = self.rents.scores(self.auctions()).information[np.ix_(kept, kept)]
        return float(np.trace(cho_solve((factor, False), own)))

    def _hold_common(self) -> None:
        """Common tastes that rents do not identify stay at the model's values."""
        p = self.parameters
        common = p.mask(p.common[:, 1:]) & ~self.stages[0].free
        self.held |= common
        self.theta[common] = p.at_start(self.theta)[common]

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

    def _restore_start(self) -> None:
        """The search began at zeros. What the data leave open goes back to the model's own values."""
        p = self.parameters
        _, rest, directions = self.flat_directions()
        shift = (p.at_start(self.theta) - self.theta)[rest]
        if shift.any():
            self.scoring.theta = np.maximum(self.theta + directions @ shift, self.scoring.lower)
            for stage in self.stages:
                self.maximise(stage)

    def _derivatives(self, stage: Stage, theta: Array) -> tuple[Array, Array]:
        auctions = self.auctions(theta)
        parts = [self.parts[name].scores(auctions) for name in stage.parts]
        return np.sum([s.by_zone.sum(axis=0) for s in parts], 0), np.sum([s.information for s in parts], 0)

    def maximise(self, stage: Stage) -> None:
        """Maximise, then check the first-order conditions of every free parameter, moved or not."""

        def likelihood(theta: Array) -> float:
            auctions = self.auctions(theta)
            values = (self.parts[name].value(auctions) for name in stage.parts)
            return sum(values) if auctions.mu > 0 else -np.inf

        scoring, max_iterations = self.scoring, self.specification.max_iterations
        scoring.maximise(likelihood, lambda x: self._derivatives(stage, x), stage.free, max_iterations)
        score, information = scoring.penalised(*self._derivatives(stage, self.theta))
        score = np.where(self.theta <= scoring.lower, np.maximum(score, 0), score)
        error = float((np.abs(score) / (information.diagonal() + scoring.observations) * stage.free).max())
        if not error <= TOLERANCE:
            message = (
                f"The likelihood of {listing(stage.parts)} reached no maximum in "
                f"{counted(scoring.iterations, 'iteration')}: its slope is still {error:.1e}. "
            )
            raise ConvergenceError(message + self._remedy(), self.theta, {"score": error}, scoring.iterations)
        self.residual = max(self.residual, error)

    def _remedy(self) -> str:
        p = self.parameters
        if (mu := p.data.mu * self.theta[p.mu]) != p.data.mu:
            return f"mu has drifted to {mu:.3g}, and the data may fix no value for it. Keep the model's mu."
        return "Check that mu and lambda suit the money of bids, estimate less, or raise max_iterations."

    def _independent(self, stage: Stage) -> tuple[Positions, Array]:
        """The stage's parameters, less one for each direction in which its likelihood is flat."""
        scoring = self.scoring
        information = scoring.penalised(*self._derivatives(stage, self.theta))[1]
        return independent(information, scoring.order[stage.free[scoring.order]], scoring.observations)

    def equations(self, sample: Sample) -> tuple[Array, Array]:
        """The scores that the stages set to 0, by zone, and their expected fall with each parameter."""
        auctions = FittedAuctions(self.section, sample, self.theta)
        total = Scores(len(sample.households), len(self.theta))
        for stage in self.stages:
            for scores in (self.parts[name].scores(auctions) for name in stage.parts):
                total.by_zone[:, stage.free] += scores.by_zone[:, stage.free]
                total.information[stage.free] += scores.information[stage.free]
        total.by_zone[-1], information = self.scoring.penalised(total.by_zone[-1], total.information)
        return total.by_zone, information

    def flat_directions(self) -> tuple[Positions, Positions, Array]:
        """The parameters that the data fix given the rest, the rest, and how all move with each of those."""
        p = self.parameters
        kept = np.concatenate([self._independent(stage)[0] for stage in self.stages])
        rest = np.flatnonzero(~p.mask(kept, p.mu, p.lambda_) & ~self.held)
        information = self.equations(self.section.sample)[1]
        directions = np.eye(p.size)[:, rest]
        directions[kept] = -np.linalg.solve(information[np.ix_(kept, kept)], information[np.ix_(kept, rest)])
        return kept, rest, np.where(np.abs(directions) > 1e-12, directions, 0.0)


def _supply(section: CrossSection) -> SupplyLikelihood | None:
    """None where nothing is built and nothing stands empty."""
    supply = SupplyLikelihood(section)
    if section.specification.needs_supply and not supply.cells.any():
        raise InputError(
            "Costs and lambda are estimated from new units, and none are observed. Give as stock only what "
            "stood before the period observed, or give supply.csv. With economies or anticipation, it needs "
            "a column 'supplier'."
        )
    return supply if supply.cells.any() or supply.letting.any() else None

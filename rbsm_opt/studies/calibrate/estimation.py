"""Maximum likelihood, in stages that each start from the last.

Locations give differences in tastes, and rents join them. Supply then gives shadow prices, and the common
part of tastes where there are no rents. It joins the other two only when costs or lambda are asked for,
so that assumed costs never bias what locations and rents can tell by themselves.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import ndtri, stdtrit

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.studies.calibrate.demand import Auctions, Demand
from rbsm_opt.studies.calibrate.neighbourhoods import Evidence
from rbsm_opt.studies.calibrate.scoring import Climb, Slope, independent
from rbsm_opt.studies.calibrate.supply import Supply
from rbsm_opt.words import counted, listing

TOLERANCE = 1e-8
MOST_RENT_WEIGHT = 1e3  # rents that fit exactly weigh this many times as much as the households


@dataclass(frozen=True, eq=False)
class Stage:
    """The parameters that maximise the sum of some parts of the likelihood."""

    parts: tuple[str, ...]  # among "location", "rents" and "supply"
    free: Mask


class Estimation:
    """After `run`, `theta` maximises each of `stages`."""

    def __init__(
        self, demand: Demand, supply: Supply | None, evidence: Evidence, max_iterations: int
    ) -> None:
        self.demand, self.supply, self.evidence = demand, supply, evidence
        self.parameters = p = demand.parameters
        self.max_iterations = max_iterations
        seen = evidence.households.sum(axis=(0, 1))
        self.unseen = (seen == 0) & (p.data.counts > 0)
        theta, lower = p.mask(p.mu, p.lambda_) * 1.0, np.where(p.mask(p.prices), 0.0, -np.inf)
        seen = np.where(seen > 0, seen, 1e-3 * seen[seen > 0].min())
        theta[p.differences[:, 0]] = np.log(seen / seen[p.references][p.layout.submarket])
        self.climb = Climb(theta, lower, p.order, seen.sum(), p.mask(p.differences[self.unseen, 0]))
        self.rent_variance = np.pi**2 / 6 / p.data.mu**2  # that of one bid, until rents tell their own
        self.rent_noise: float | None = None  # their own; `rent_variance` is this, kept off 0
        self.held = p.mask(p.differences[p.references], p.differences[self.unseen, 1:])  # never estimated
        self.stages: list[Stage] = []
        self.residual = 0.0

    @property
    def theta(self) -> Array:
        return self.climb.theta

    def auctions(self, theta: Array | None = None) -> Auctions:
        return Auctions(self.demand, self.evidence, self.theta if theta is None else theta)

    def likelihood(self, part: str, auctions: Auctions) -> float:
        if part == "supply" and self.supply is not None:
            return self.supply.likelihood(auctions)
        if part == "rents":
            return -float(auctions.rent_errors @ auctions.rent_errors) / self.rent_variance / 2
        return auctions.location_likelihood()

    def slope(self, part: str, auctions: Auctions) -> Slope:
        if part == "supply" and self.supply is not None:
            return self.supply.slope(auctions)
        return auctions.rent_slope(self.rent_variance) if part == "rents" else auctions.location_slope()

    def run(self, scales: Collection[str], keep_common: bool) -> None:
        """Estimate, with those of "mu" and "lambda" that are in `scales`."""
        self._fit_demand("mu" in scales)
        if keep_common:
            self._hold_common()
        if self.supply is not None:
            self._fit_supply(self.supply, "lambda" in scales)
        self._restore_start()

    def _fit_demand(self, with_mu: bool) -> None:
        p = self.parameters
        free = p.mask(p.differences[p.layout.submarket >= 0]) & ~self.held
        self.maximise(stage := Stage(("location",), free))
        mu = p.mask(p.mu) & with_mu
        if self.demand.has_rent.any():
            common = p.mask(p.common[np.unique(p.layout.option_submarket[self.demand.has_rent])])
            self.maximise(rents := Stage(("rents",), common))
            self._weigh_rents(len(self.kept(rents)))
            stage = Stage(("location", "rents"), free | common | mu)
            self.maximise(stage)
            self._weigh_rents(self._rent_leverage(stage))
        self.maximise(stage := Stage(stage.parts, stage.free | mu))
        self.stages = [stage]

    def _weigh_rents(self, fitted: float) -> None:
        """The variance stays fixed within a stage: if free, it could fall to 0 on a few rents."""
        errors, p = self.auctions().rent_errors, self.parameters
        if len(errors) - fitted >= 1:
            weight = MOST_RENT_WEIGHT * self.climb.observations * (p.data.mu * self.theta[p.mu]) ** 2
            least = self.demand.observed.rent_rows.sum() / weight
            freedom = len(errors) - fitted
            widening = stdtrit(freedom, 0.975) / ndtri(0.975)  # as Student's t, for a variance from few rents
            self.rent_noise = float(widening**2 * (errors @ errors) / freedom)
            self.rent_variance = max(self.rent_noise, least)

    def _rent_leverage(self, stage: Stage) -> float:
        """The degrees of freedom that fitting takes from the rents."""
        kept, factor = self._independent(stage)
        own = self.slope("rents", self.auctions()).information[np.ix_(kept, kept)]
        return float(np.trace(cho_solve((factor, False), own)))

    def _hold_common(self) -> None:
        """Common tastes that no rent speaks of stay at the model's values."""
        p = self.parameters
        common = p.mask(p.common[:, 1:]) & ~self.stages[0].free
        self.held |= common
        self.theta[common] = p.at_start(self.theta)[common]

    def _fit_supply(self, supply: Supply, with_lambda: bool) -> None:
        p, (demand,) = self.parameters, self.stages
        if with_lambda:  # the model's lambda may be far too sharp to start from
            spread = p.data.lambda_ * np.subtract(*np.percentile(supply.profits(self.auctions()), [90, 10]))
            self.theta[p.lambda_] = 1 / max(spread, 1.0)
        self.climb.theta = supply.balanced(self.auctions())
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
        _, loose, directions = self.flat_directions()
        shift = (p.at_start(self.theta) - self.theta)[loose]
        if shift.any():
            self.climb.theta = np.maximum(self.theta + directions @ shift, self.climb.lower)
            for stage in self.stages:
                self.maximise(stage)

    def _derivatives(self, stage: Stage, theta: Array) -> tuple[Array, Array]:
        auctions = self.auctions(theta)
        slopes = [self.slope(part, auctions) for part in stage.parts]
        return np.sum([s.scores.sum(axis=0) for s in slopes], 0), np.sum([s.information for s in slopes], 0)

    def maximise(self, stage: Stage) -> None:
        """Climb, then check the first-order conditions of every free parameter, moved or not."""

        def likelihood(theta: Array) -> float:
            auctions = self.auctions(theta)
            valid = theta[self.parameters.mu] > 0
            return sum(self.likelihood(part, auctions) for part in stage.parts) if valid else -np.inf

        climb = self.climb
        climb.maximise(likelihood, lambda x: self._derivatives(stage, x), stage.free, self.max_iterations)
        score, information = climb.restrained(*self._derivatives(stage, self.theta))
        score = np.where(self.theta <= climb.lower, np.maximum(score, 0), score)
        error = float((np.abs(score) / (information.diagonal() + climb.observations) * stage.free).max())
        if not error <= TOLERANCE:
            raise ConvergenceError(
                f"The likelihood of {listing(stage.parts)} reached no maximum in "
                f"{counted(climb.iterations, 'iteration')}: its slope is still {error:.1e}. {self._remedy()}",
                self.theta,
                {"score": error},
                climb.iterations,
            )
        self.residual = max(self.residual, error)

    def _remedy(self) -> str:
        p = self.parameters
        if (mu := p.data.mu * self.theta[p.mu]) != p.data.mu:
            return f"mu has drifted to {mu:.3g}, and the data may fix no value for it. Keep the model's mu."
        return "Check that mu and lambda suit the money of bids, estimate less, or raise max_iterations."

    def _independent(self, stage: Stage) -> tuple[Positions, Array]:
        climb = self.climb
        information = climb.restrained(*self._derivatives(stage, self.theta))[1]
        return independent(information, climb.order[stage.free[climb.order]], climb.observations)

    def kept(self, stage: Stage) -> Positions:
        """The stage's parameters, less one for each direction in which its likelihood is flat."""
        return self._independent(stage)[0]

    def equations(self, evidence: Evidence) -> tuple[Array, Array]:
        """The scores that the stages set to 0, by zone, and their expected fall with each parameter."""
        auctions = Auctions(self.demand, evidence, self.theta)
        total = Slope.flat(len(evidence.households), len(self.theta))
        for stage in self.stages:
            for slope in (self.slope(part, auctions) for part in stage.parts):
                total.scores[:, stage.free] += slope.scores[:, stage.free]
                total.information[stage.free] += slope.information[stage.free]
        total.scores[-1], information = self.climb.restrained(total.scores[-1], total.information)
        return total.scores, information

    def flat_directions(self) -> tuple[Positions, Positions, Array]:
        """The parameters that the data fix given the rest, the rest, and how all move with each of those."""
        p = self.parameters
        kept = np.concatenate([self.kept(stage) for stage in self.stages])
        loose = np.flatnonzero(~p.mask(kept, p.mu, p.lambda_) & ~self.held)
        information = self.equations(self.evidence)[1]
        directions = np.eye(p.size)[:, loose]
        directions[kept] = -np.linalg.solve(information[np.ix_(kept, kept)], information[np.ix_(kept, loose)])
        return kept, loose, np.where(np.abs(directions) > 1e-12, directions, 0.0)

"""Maximum likelihood, in stages that each start from the last.

Locations give differences in tastes, and rents join them. Supply then gives shadow prices, and the common
part of tastes where there are no rents. It joins the other two only when costs or lambda are asked for,
so that assumed costs never bias what locations and rents can tell by themselves.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve
from scipy.special import ndtri, stdtrit

from rbsm_opt.calibration.fisher_scoring import FisherScoring, Scores, independent
from rbsm_opt.calibration.likelihood import (
    TOO_NOISY,
    CrossSection,
    FittedAuctions,
    LocationLikelihood,
    MarginLikelihood,
    RentLikelihood,
    Sample,
    SupplyLikelihood,
)
from rbsm_opt.calibration.parameters import Specification, derivatives
from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.market import reader_of
from rbsm_opt.words import counted, listing, names

TOLERANCE = 1e-8
RUNAWAY = 4.0  # in utility, for half of a term's range
MOST_RENT_WEIGHT = 1e3  # rents that fit exactly weigh this many times as much as the households
STEP = 0.05  # of a standard deviation: the step of the finite differences
Z95 = float(ndtri(0.975))
HELD = 0.01  # a value that owes this share of itself to the prior on diverging parameters is no estimate
FEW_ZONES = 10  # beyond the number of terms
NUMBERS = ["estimate", "std_error", "low", "high", "uncorrected"]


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


# What the estimates are worth: which are identified, their covariance, and the bias of noisy attributes


class Inference:
    """Where attributes come from the sample, making one also moves the estimates to remove their bias.

    A household is part of the attribute that explains its own location, and noise in a term shrinks its
    coefficient. To second order, both add half the curvature of the scores along each disturbance.
    """

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def __init__(self, estimation: Estimation) -> None:
        self.estimation, self.section, self.parameters = estimation, estimation.section, estimation.parameters
        disturbances = self.section.disturbances if self.parameters.endogenous.any() else []
        self.identified, _, self.directions = estimation.flat_directions()
        self.uncorrected = estimation.theta.copy()
        self.unbiased = np.zeros(len(estimation.theta), bool)  # the parameters whose bias is removed
        for stage in estimation.stages if disturbances else ():
            if self._correct(disturbances, stage.free):
                self.unbiased |= stage.free
            elif self.corrected:  # a later stage must still follow the earlier one
                estimation.maximise(stage)
            else:
                raise InputError(TOO_NOISY.format(names(self.section.attribute_terms)))
        information = estimation.equations(self.section.sample)[1]
        if self.corrected:
            information[self.unbiased] = self._unbiased(disturbances)[1][self.unbiased]
        block = np.ix_(self.identified, self.identified)
        inverse = np.linalg.inv(information[block])
        # How the estimates follow the centre of the prior that holds diverging parameters.
        self.pull = inverse[:, estimation.scoring.diverging[self.identified]] * estimation.scoring.precision
        self.covariance = inverse @ self._score_covariance(disturbances)[block] @ inverse.T
        self.clustered = estimation.auctions().shows_unobserved_quality
        if self.clustered:
            self.covariance = self._clustered(inverse)
        self._require_positive_lambda()

    def _clustered(self, inverse: Array) -> Array:
        """The covariance from the zones' scores. A few zones can only scale the model's, by their misfit."""
        zones, terms = int(self.section.sample.households.any(axis=(1, 2)).sum()), self.section.zonal_terms
        misfit, freedom, _ = self.estimation.auctions().misfit
        widening = (stdtrit(max(zones - terms, 1), 0.975) / Z95) ** 2
        if zones < terms + FEW_ZONES:
            return self.covariance * widening * misfit / max(freedom, 1)
        by_zone = self.estimation.equations(self.section.sample)[0][:-1, self.identified] @ inverse.T
        return by_zone.T @ by_zone * widening * (zones / (zones - terms)) ** 2

    def _require_positive_lambda(self) -> None:
        if (value := self.parameters.scales(self.estimation.theta)[1]) <= 0:
            error = self.errors(derivatives(self.parameters.scales, self.estimation.theta))[1]
            raise InputError(
                f"The data give lambda = {value:.3g} (standard error {error:.2g}): less is built where "
                "profit is higher, and a model needs lambda above 0. Add the cost terms or regulations that "
                "explain this, or keep the model's lambda."
            )

    @property
    def corrected(self) -> bool:
        return bool(self.unbiased.any())

    @property
    def lacks_rent_spread(self) -> bool:
        """Whether the rents are too few to tell how far they stray, so that a spread had to be assumed."""
        return bool(self.section.has_rent.any()) and self.estimation.rents.estimated_variance is None

    def _unbiased(self, disturbances: Sequence[Sample]) -> tuple[Array, Array]:
        """The total scores and the information, less what the disturbances add to them on average."""
        equations, sample = self.estimation.equations, self.section.sample
        scores, information = equations(sample)
        score, matrix = scores.sum(axis=0), information.copy()
        for disturbance in disturbances:
            for step in (STEP, -STEP):
                moved_scores, moved_information = equations(sample.moved(disturbance, step))
                score -= (moved_scores - scores)[:-1].sum(axis=0) / (2 * STEP**2)
                matrix -= (moved_information - information) / (2 * STEP**2)
        return score, matrix

    def _correct(self, disturbances: Sequence[Sample], free: Mask) -> bool:
        """Solve the unbiased equations. That fails where noise is most of an attribute's variation."""
        scoring, p = self.estimation.scoring, self.parameters
        before = scoring.theta.copy()
        for _ in range(30):
            score, information = self._unbiased(disturbances)
            movable = free & ((scoring.theta > scoring.lower) | (score > 0))
            moving = self.identified[movable[self.identified]]
            block = np.ix_(moving, moving)
            if not np.isfinite(information[block]).all() or np.linalg.slogdet(information[block])[0] <= 0:
                break
            target = scoring.theta[moving] + np.linalg.solve(information[block], score[moving])
            step = np.maximum(target, scoring.lower[moving]) - scoring.theta[moving]
            scoring.theta[moving] += step
            if not scoring.theta[p.mu] > 0:
                break
            if np.abs(step) @ np.abs(score[moving]) < 1e-6:  # a thousandth of a standard error
                signal = np.linalg.solve(self._unbiased(())[1][block], information[block])
                if (np.linalg.eigvals(signal).real > 0).all():
                    return True
                break
        scoring.theta = before
        return False

    def _score_covariance(self, disturbances: Sequence[Sample]) -> Array:
        estimation, sample = self.estimation, self.section.sample
        auctions, covariance = estimation.auctions(), np.zeros((len(estimation.theta),) * 2)
        for stage in estimation.stages:
            for name in stage.parts:
                own = estimation.parts[name].scores(auctions).information * np.outer(stage.free, stage.free)
                if name == "rents" and estimation.rents.estimated_variance is not None:
                    own *= estimation.rents.estimated_variance / estimation.rents.variance
                covariance += own

        def response(disturbance: Sample) -> Array:
            up, down = (estimation.equations(sample.moved(disturbance, h))[0][:-1] for h in (STEP, -STEP))
            return (up - down) / (2 * STEP)

        for disturbance in disturbances:  # households move the scores through the attributes as well
            whole = response(disturbance)
            direct = response(Sample(disturbance.households, 0 * disturbance.attributes))
            covariance += whole.T @ whole - direct.T @ direct
        return covariance

    def errors(self, jacobian: Array) -> Array:
        """The standard errors of values with these derivatives [value, parameter]."""
        jacobian = jacobian[:, self.identified]
        return np.sqrt(np.maximum(((jacobian @ self.covariance) * jacobian).sum(axis=1), 0.0))

    @property
    def has_common(self) -> Mask:
        """[submarket]: whether the data say anything of the tastes common to its clusters."""
        return np.any(self.parameters.mask(self.identified)[self.parameters.common[:, 1:]], axis=1)

    def table(self, convert: Callable[[Array], Array]) -> pd.DataFrame:
        """Values in the user's units with their intervals, blank where the likelihood is flat or endless."""
        values, uncorrected = convert(self.estimation.theta).ravel(), convert(self.uncorrected).ravel()
        jacobian = derivatives(convert, self.estimation.theta)
        errors = self.errors(jacobian)
        numbers = np.column_stack([values, errors, values - Z95 * errors, values + Z95 * errors, uncorrected])
        table = pd.DataFrame(numbers, columns=NUMBERS).assign(status="estimated")
        drift = np.abs(jacobian @ self.directions).max(axis=1, initial=0)
        _blank(table, drift > 1e-5 * np.abs(jacobian).max(axis=1), "collinear")
        pull = np.abs(jacobian[:, self.identified] @ self.pull).sum(axis=1)
        unit = np.abs(np.delete(jacobian, [self.parameters.mu, self.parameters.lambda_], axis=1)).max(axis=1)
        _blank(table, pull > HELD * np.where(unit > 0, unit, np.abs(values)), "separated")
        return table


def estimates_table(inference: Inference) -> pd.DataFrame:
    """Differences, tastes, cost terms and scales. One that the data do not fix has a reason and no number."""
    p, section = inference.parameters, inference.section
    asked, estimated = section.specification.scales, inference.estimation.specification.scales
    n_agents, n_terms = p.start.shape
    agents = np.arange(n_agents).repeat(n_terms)
    labels: dict[str, Any] = {"term": p.terms * n_agents, "agent": p.data.agents[agents]}
    differences = inference.table(p.taste_differences).assign(parameter="difference", **labels)
    tastes = inference.table(p.tastes).assign(parameter="taste", **labels)

    _blank(tastes, ~inference.has_common[p.layout.submarket[agents]], "only differences")
    differences.loc[np.isin(agents, p.reported_from), "status"] = "reference"
    for table in (differences, tastes):
        _blank(table, section.cluster_sizes[agents] == 0, "not observed")

    costs = inference.table(p.cost_coefficients).assign(parameter="cost", term=p.cost_names, agent="")
    scales = inference.table(p.scales).assign(parameter=["mu", "lambda"], term="", agent="")
    _blank(scales, ~np.isin(["mu", "lambda"], estimated), "not identified")
    for table in (tastes, costs, scales) if inference.lacks_rent_spread else ():
        table[["std_error", "low", "high"]] = np.nan
    tables = [differences, tastes, costs, scales[scales["parameter"].isin(asked)]]
    table = pd.concat([table for table in tables if len(table)] or [differences])
    table = table.set_index(["parameter", "term", "agent"])
    return table if inference.corrected else table.drop(columns="uncorrected")


def estimate_rows(
    keys: Sequence[tuple[str, str, str]], values: Array, errors: Array, reach: Array | float = Z95
) -> pd.DataFrame:
    """Rows for the table of estimates, by parameter, term and agent. A nan is not identified."""
    index = pd.MultiIndex.from_tuples(keys, names=["parameter", "term", "agent"])
    numbers = np.column_stack([values, errors, values - reach * errors, values + reach * errors])
    status = np.where(np.isnan(values), "not identified", "estimated")
    return pd.DataFrame(numbers, index, NUMBERS[:4]).assign(status=status)


def covariance_table(inference: Inference, estimates: pd.DataFrame) -> pd.DataFrame:
    """Of the estimated tastes, cost terms and scales. A difference stands in where the taste is unknown."""
    p, theta = inference.parameters, inference.estimation.theta
    pairs = [(term, agent) for agent in p.data.agents for term in p.terms]
    labels = [(name, *pair) for name in ("difference", "taste") for pair in pairs]
    labels += [*(("cost", name, "") for name in p.cost_names), ("mu", "", ""), ("lambda", "", "")]
    converters = p.taste_differences, p.tastes, p.cost_coefficients, p.scales
    jacobian = np.vstack([derivatives(convert, theta) for convert in converters])[:, inference.identified]
    known = set(estimates.index[(estimates["status"] == "estimated") & estimates["std_error"].notna()])
    known -= {("difference", *label[1:]) for label in known if label[0] == "taste"}
    kept = [label in known for label in labels]
    index = pd.MultiIndex.from_tuples(labels, names=estimates.index.names)[kept]
    return pd.DataFrame(jacobian[kept] @ inference.covariance @ jacobian[kept].T, index, index)


def regulations_table(inference: Inference) -> pd.DataFrame:
    """Observed use of each limit, and its shadow price: 0 with slack, and blank if not identified."""
    p, compliance = inference.parameters, inference.section.compliance
    rules, estimated = p.data.regulations, inference.table(p.shadow_prices)
    prices = np.where(inference.section.regulated.closing, np.inf, 0.0)
    errors = np.full(len(rules.limit), np.nan)
    prices[p.priced], errors[p.priced] = estimated["estimate"], estimated["std_error"]
    columns = {
        "limit": rules.limit,
        "used": compliance.used,
        "used_std_error": compliance.error,
        "status": np.select([compliance.broken, compliance.may_bind], ["broken", "tight"], "slack"),
        "shadow_price": prices,
        "std_error": errors,
    }
    return pd.DataFrame(columns, rules.index)


def _blank(table: pd.DataFrame, rows: Mask, status: str) -> None:
    if rows.any():
        table.loc[rows, NUMBERS] = np.nan
        table.loc[rows, "status"] = status

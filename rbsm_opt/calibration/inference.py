"""What the estimates are worth: which are identified, their covariance, and the bias of noisy attributes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from rbsm_opt.calibration.cross_section import TOO_NOISY, Sample
from rbsm_opt.calibration.estimation import Estimation
from rbsm_opt.calibration.parameters import derivatives
from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.words import names

STEP = 0.05  # of a standard deviation: the step of the finite differences
Z95 = float(ndtri(0.975))
HELD = 0.01  # a value that owes this share of itself to the prior on diverging parameters is no estimate
FEW_ZONES = 10  # beyond the number of terms
NUMBERS = ["estimate", "std_error", "low", "high", "uncorrected"]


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

"""What the estimates are worth: which are identified, their covariance, and the bias of noisy attributes.

The covariance is a sandwich, so that a later stage allows for the errors of an earlier one. Where the zones'
mix is further from the fit than sampling can explain, zones are the observations. The estimates are then
averages over the unobserved attractions, and lie a little nearer 0 than the tastes in any one zone.

An attribute that comes from the sample biases the taste for it twice. A household is part of the attribute
that explains its own location, and noise in a term shrinks its coefficient. To second order, both add half
the curvature of the scores along each disturbance, which is taken off. Where that fails for supply alone,
supply is left out.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from rbsm_opt.calibration.arrow import Inverse, Scores
from rbsm_opt.calibration.estimation import UNEXPLAINED, Z95, Estimation, Stage
from rbsm_opt.calibration.parameters import derivatives
from rbsm_opt.calibration.section import TOO_NOISY, Sample
from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.words import names

STEP = 0.05  # of a standard deviation: the step of the finite differences
HELD = 0.01  # a value that owes this share of itself to the prior on diverging parameters is no estimate
FEW_ZONES = 10  # beyond the number of terms
KEYS, NUMBERS = ["parameter", "term", "agent"], ["estimate", "std_error", "low", "high", "uncorrected"]


def inference_from(estimation: Estimation) -> "Inference":
    """Beside a zone's shadow prices, all that supply sees of an attribute may be its noise."""
    try:
        return Inference(estimation)
    except InputError as too_noisy:
        if len(estimation.stages) == 1:
            raise
        loss = "Supply is left out, so it gives no shadow prices and no common part of tastes."
        return Inference(estimation.without_supply(f"{loss} {too_noisy}"))


class Inference:
    """The tables of `estimates`, their `covariance` and the `regulations`. Making it removes any bias."""

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def __init__(self, estimation: Estimation) -> None:
        self.estimation, self.section, self.parameters = estimation, estimation.section, estimation.parameters
        p, identified, stages = self.parameters, estimation.identified, estimation.stages
        self.has_common: Any = p.mask(identified)[p.common[:, 1:]].any(axis=1)  # [submarket]
        self.lacks_rent_spread = self.section.has_rent.any() and estimation.rents.estimated_variance is None
        # A value that moves in any flat direction moves in a random one.
        flat = [estimation.along_flat(shift) for shift in np.random.default_rng(0).uniform(1, 2, (2, p.size))]
        self.disturbances = self.section.disturbances()
        uncorrected = p.reported(estimation.theta[None])[0]
        if self.disturbances and not all(self._correct(stage) for stage in stages):
            raise InputError(TOO_NOISY.format(names(p.data.attributes.names[self.section.used])))
        self.clustered = estimation.auctions().misfit[2]
        inverse = Inverse(self._unbiased(stages)[1], identified)
        table, covariance = self._table(inverse, np.transpose(flat), uncorrected)
        index = pd.MultiIndex.from_tuples(p.labels, names=KEYS)
        self.estimates = self._estimates(table[: len(index)].set_axis(index))
        self.regulations = self._regulations(table[len(p.labels) :])
        # A difference stands in where the taste is unknown.
        known = set(self.estimates.query("status == 'estimated' and std_error.notna()").index)
        known -= {("difference", *label[1:]) for label in known if label[0] == "taste"}
        kept = [label in known for label in index]
        self.covariance = pd.DataFrame(covariance, index, index).loc[kept, kept]

    def _unbiased(self, stages: Sequence[Stage]) -> tuple[Array, Scores]:
        """The total scores and the information, less what the disturbances add on average."""
        scores = plain = self.estimation.equations(stages)
        for disturbance in self.disturbances:
            up, down = self._moved(stages, disturbance)
            scores = scores.plus(up.plus(down).plus(plain, -2), -0.5 / STEP**2)
        return self.estimation.scoring.penalised(scores)

    def _moved(self, stages: Sequence[Stage], by: Sample) -> list[Scores]:
        found = [self.estimation.equations(stages, self.section.sample.moved(by, h)) for h in (STEP, -STEP)]
        for scores in found:  # the zones' errors are independent, and one step of all says nothing of a total
            scores.by_zone[-1] = self.estimation.equations(stages).by_zone[-1]
        return found

    def _correct(self, stage: Stage) -> bool:
        """Solve the unbiased equations. That fails where noise is most of an attribute's variation."""
        scoring, identified = self.estimation.scoring, self.estimation.identified
        for _ in range(30):
            score, scores = self._unbiased([stage])
            moving = identified[(stage.free & ((scoring.theta > scoring.lower) | (score > 0)))[identified]]
            try:
                inverse = Inverse(scores, moving)
            except np.linalg.LinAlgError:  # the steps have run off to where a zone builds nothing
                break
            if not np.isfinite(inverse.schur).all() or np.linalg.slogdet(inverse.schur)[0] <= 0:
                break
            step = np.maximum(inverse.times(score), scoring.lower - scoring.theta)
            scoring.theta = scoring.theta + step
            if not scoring.theta[self.parameters.mu] > 0:
                break
            if np.abs(step) @ np.abs(score) < 1e-6:  # a thousandth of a standard error
                plain = Inverse(scoring.penalised(self.estimation.equations([stage]))[1], moving)
                signal = np.linalg.eigvals(np.linalg.solve(plain.schur, inverse.schur))
                return bool((signal.real > 0).all())
        return False

    def _score_covariance(self) -> Scores:
        """From the model, or from the zones' scores. A few zones can only scale the model's."""
        estimation, total = self.estimation, Scores.zeros(*self.parameters.shape)
        rents, (misfit, freedom, _) = estimation.rents, estimation.auctions().misfit
        zones, terms, scale = self.section.observed.let.any(axis=1).sum(), self.section.zonal_terms, 1.0
        if self.clustered:
            widening = (stdtrit(max(zones - terms, 1), 0.975) / Z95) ** 2
            if zones >= terms + FEW_ZONES:
                by_zone = estimation.equations(estimation.stages).squared()
                return total.plus(by_zone, widening * (zones / (zones - terms)) ** 2)
            scale = float(widening * misfit / max(freedom, 1))
        spread = 1.0 if rents.estimated_variance is None else rents.estimated_variance / rents.variance
        for stage in estimation.stages:
            for name in stage.parts:
                own = estimation.scores([name]).only(stage.free, both_sides=True)
                total = total.plus(own, scale * (spread if name == "rents" else 1.0))
        for whole in self.disturbances:  # households move the scores through the attributes as well
            for sign, disturbance in (1, whole), (-1, Sample(whole.households, 0 * whole.attributes)):
                up, down = self._moved(estimation.stages, disturbance)
                total = total.plus(up.plus(down, -1).squared(), sign * scale / (2 * STEP) ** 2)
        return total

    def _table(self, inverse: Inverse, flat: Array, uncorrected: Array) -> tuple[pd.DataFrame, Array]:
        """All that is `reported`, blank where the likelihood is flat or endless; and the covariance."""
        p, scoring, n = self.parameters, self.estimation.scoring, self.parameters.shape[1]
        values, jacobian = p.reported(scoring.theta[None])[0], derivatives(p.reported, scoring.theta, n)
        slopes, own, slot = jacobian[:, :n], jacobian[:, n:], np.append([0] * len(p.labels), p.prices)

        def moves(changes: Array) -> Array:
            return slopes @ changes[:n] + own * changes[slot]

        columns, diagonal = inverse.sandwich(self._score_covariance())
        variances = ((moves(columns) + own * columns[slot]) * slopes).sum(axis=1)
        variances += own[:, 0] ** 2 * np.append(np.zeros(n), diagonal)[slot]
        table = with_intervals(values, np.sqrt(variances.clip(0))).assign(uncorrected=uncorrected)
        if (row := table.loc[len(p.labels) - 1])["estimate"] <= 0:
            found = f"The data give lambda = {row['estimate']:.3g} (standard error {row['std_error']:.2g})"
            remedy = "Add the costs or regulations that explain this, or keep the model's lambda."
            raise InputError(f"{found}: less is built where profit is higher. {remedy}")
        table = table[[*NUMBERS, "status"]]
        _blank(table, np.abs(moves(flat)).max(axis=1) > 1e-5 * np.abs(jacobian).max(axis=1), "collinear")
        # How the values follow the centre of the prior that holds diverging parameters
        centres = np.arange(p.size)[:, None] == np.flatnonzero(scoring.diverging)
        pull = np.abs(moves(inverse.times(scoring.precision * centres))).sum(axis=1)
        unit = np.abs(np.delete(jacobian, [p.mu, p.lambda_], axis=1)).max(axis=1)
        _blank(table, pull > HELD * np.where(unit > 0, unit, np.abs(values)), "separated")
        return table, slopes[: len(p.labels)] @ columns[:n] @ slopes[: len(p.labels)].T

    def _estimates(self, table: pd.DataFrame) -> pd.DataFrame:
        """Differences, tastes, cost terms and scales. One that is not fixed has a reason and no number."""
        p, kind = self.parameters, table.index.get_level_values("parameter")
        agent = p.data.agents.get_indexer(table.index.get_level_values("agent"))
        is_scale = kind.isin(["mu", "lambda"])
        _blank(table, (kind == "taste") & ~self.has_common[p.layout.submarket[agent]], "only differences")
        table.loc[(kind == "difference") & np.isin(agent, p.reported_from), "status"] = "reference"
        _blank(table, (agent >= 0) & (self.section.sizes[agent] == 0), "not observed")
        _blank(table, is_scale & ~kind.isin(self.estimation.asked.estimate), "not identified")
        table.loc[(kind != "difference") & self.lacks_rent_spread, ["std_error", "low", "high"]] = np.nan
        table = table[~is_scale | kind.isin(self.section.asked.estimate)]
        return table if self.disturbances else table.drop(columns="uncorrected")

    def _regulations(self, estimated: pd.DataFrame) -> pd.DataFrame:
        """Observed use of each limit, and its shadow price: 0 with slack, and blank if not identified."""
        p, rules, compliance = self.parameters, self.parameters.data.regulations, self.parameters.compliance
        prices, errors = np.where(p.regulated.closing, np.inf, 0.0), np.full(len(rules.limit), np.nan)
        prices[p.priced], errors[p.priced] = estimated["estimate"], estimated["std_error"]
        if UNEXPLAINED in self.estimation.given_up:  # they would stand in for the tastes and costs it lacks
            prices[p.priced] = errors[p.priced] = np.nan
        status = np.select([compliance.broken, compliance.may_bind], ["broken", "tight"], "slack")
        use = {"limit": rules.limit, "used": compliance.used, "used_std_error": compliance.error}
        return pd.DataFrame(use, rules.index).assign(status=status, shadow_price=prices, std_error=errors)


def with_intervals(values: Array, errors: Array, reach: Array | float = Z95) -> pd.DataFrame:
    """A nan is not identified."""
    numbers = np.column_stack([values, errors, values - reach * errors, values + reach * errors])
    status = np.where(np.isnan(numbers[:, 0]), "not identified", "estimated")
    return pd.DataFrame(numbers, columns=NUMBERS[:4]).assign(status=status)


def estimate_rows(keys: Sequence[tuple[str, str, str]], *numbers: Any) -> pd.DataFrame:
    """Rows for the table of estimates, from their labels and the arguments of `with_intervals`."""
    return with_intervals(*numbers).set_axis(pd.MultiIndex.from_tuples(keys, names=KEYS))


def _blank(table: pd.DataFrame, rows: Any, status: str) -> None:
    if rows.any():
        table.loc[rows, NUMBERS] = np.nan
        table.loc[rows, "status"] = status

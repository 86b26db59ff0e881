"""What the estimates are worth: which are identified, their covariance, and the bias of noisy attributes."""

from collections.abc import Sequence

import numpy as np

from rbsm_opt.land.data import Array, Mask
from rbsm_opt.studies.calibrate.estimation import Estimation
from rbsm_opt.studies.calibrate.neighbourhoods import Evidence

PROBE = 0.05  # of a standard deviation: the step of the finite differences


class Inference:
    """Where attributes come from the sample, making one also moves the estimates to remove their bias.

    A household is part of the attribute that explains its own location, and noise in a term shrinks its
    coefficient. To second order, both add half the curvature of the scores along each disturbance.
    """

    def __init__(self, estimation: Estimation, disturbances: Sequence[Evidence]) -> None:
        self.estimation = estimation
        self.kept, self.loose, self.directions = estimation.flat_directions()
        self.uncorrected = estimation.theta.copy()
        self.unbiased = np.zeros(len(estimation.theta), bool)  # the parameters whose bias is removed
        for stage in estimation.stages if disturbances else ():
            if self._correct(disturbances, stage.free):
                self.unbiased |= stage.free
            elif self.corrected:  # a later stage must still follow the earlier one
                estimation.maximise(stage)
            else:
                break
        information = estimation.equations(estimation.evidence)[1]
        if self.corrected:
            information[self.unbiased] = self._unbiased(disturbances)[1][self.unbiased]
        block = np.ix_(self.kept, self.kept)
        inverse = np.linalg.inv(information[block])
        self.covariance = inverse @ self._score_covariance(disturbances)[block] @ inverse.T

    @property
    def corrected(self) -> bool:
        return bool(self.unbiased.any())

    def _unbiased(self, disturbances: Sequence[Evidence]) -> tuple[Array, Array]:
        """The total scores and the information, less what the disturbances add to them on average."""
        equations, evidence = self.estimation.equations, self.estimation.evidence
        scores, information = equations(evidence)
        score, matrix = scores.sum(axis=0), information.copy()
        for disturbance in disturbances:
            for step in (PROBE, -PROBE):
                moved_scores, moved_information = equations(evidence.moved(disturbance, step, step))
                score -= (moved_scores - scores)[:-1].sum(axis=0) / (2 * PROBE**2)
                matrix -= (moved_information - information) / (2 * PROBE**2)
        return score, matrix

    def _correct(self, disturbances: Sequence[Evidence], free: Mask) -> bool:
        """Solve the unbiased equations. That fails where noise is most of an attribute's variation."""
        climb, p = self.estimation.climb, self.estimation.parameters
        before = climb.theta.copy()
        for _ in range(30):
            score, information = self._unbiased(disturbances)
            moving = self.kept[(free & ((climb.theta > climb.lower) | (score > 0)))[self.kept]]
            block = np.ix_(moving, moving)
            if not np.isfinite(information[block]).all() or np.linalg.slogdet(information[block])[0] <= 0:
                break
            target = climb.theta[moving] + np.linalg.solve(information[block], score[moving])
            step = np.maximum(target, climb.lower[moving]) - climb.theta[moving]
            climb.theta[moving] += step
            if not climb.theta[p.mu] > 0:
                break
            if np.abs(step) @ np.abs(score[moving]) < 1e-6:  # a thousandth of a standard error
                signal = np.linalg.solve(self._unbiased(())[1][block], information[block])
                if (np.linalg.eigvals(signal).real > 0).all():
                    return True
                break
        climb.theta = before
        return False

    def _score_covariance(self, disturbances: Sequence[Evidence]) -> Array:
        estimation, evidence = self.estimation, self.estimation.evidence
        auctions, covariance = estimation.auctions(), np.zeros((len(estimation.theta),) * 2)
        for stage in estimation.stages:
            for part in stage.parts:
                own = estimation.slope(part, auctions).information * np.outer(stage.free, stage.free)
                if part == "rents" and estimation.rent_noise is not None:
                    own *= estimation.rent_noise / estimation.rent_variance
                covariance += own

        def response(disturbance: Evidence, attributes: float) -> Array:
            moved = (evidence.moved(disturbance, step, step * attributes) for step in (PROBE, -PROBE))
            up, down = (estimation.equations(sample)[0][:-1] for sample in moved)
            return (up - down) / (2 * PROBE)

        for disturbance in disturbances:  # households move the scores through the attributes as well
            whole, direct = response(disturbance, 1.0), response(disturbance, 0.0)
            covariance += whole.T @ whole - direct.T @ direct
        return covariance

    def errors(self, slopes: Array) -> Array:
        """The standard errors of values with these derivatives [value, parameter]."""
        slopes = slopes[:, self.kept]
        return np.sqrt(np.maximum(((slopes @ self.covariance) * slopes).sum(axis=1), 0.0))

    @property
    def has_common(self) -> Mask:
        """[submarket]: whether the data say anything of the tastes common to its clusters."""
        p = self.estimation.parameters
        return np.any(p.mask(self.kept)[p.common[:, 1:]], axis=1)

    def drifts(self, slopes: Array) -> Mask:
        """Whether each value changes along some direction in which the likelihood is flat."""
        return np.abs(slopes @ self.directions).max(axis=1, initial=0) > 1e-5 * np.abs(slopes).max(axis=1)

    def runs_away(self, slopes: Array) -> Mask:
        return (slopes[:, self.estimation.climb.runaway] != 0).any(axis=1)

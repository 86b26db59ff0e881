"""From a market and its observed city to checked estimates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import LandData, Mask
from rbsm_opt.land.layout import Layout, layout_of
from rbsm_opt.studies.calibrate.compliance import Compliance
from rbsm_opt.studies.calibrate.demand import Demand
from rbsm_opt.studies.calibrate.estimation import Estimation
from rbsm_opt.studies.calibrate.inference import Inference
from rbsm_opt.studies.calibrate.neighbourhoods import Evidence, measure
from rbsm_opt.studies.calibrate.observed import Observed, read_observed
from rbsm_opt.studies.calibrate.parameters import Parameters, reference_clusters
from rbsm_opt.studies.calibrate.request import Request
from rbsm_opt.studies.calibrate.supply import Supply
from rbsm_opt.tables import Table


@dataclass(frozen=True, eq=False)
class Fitted:
    request: Request
    observed: Observed
    compliance: Compliance
    closing: Mask  # [regulation]: it leaves no room at all
    disturbances: list[Evidence]
    inference: Inference
    scales: tuple[str, ...]  # those of mu and lambda that were asked for and are identified
    supply_failed: bool  # the model's costs are too far from observed supply to learn anything from it

    @property
    def estimation(self) -> Estimation:
        return self.inference.estimation

    @property
    def sources(self) -> tuple[str, ...]:
        """The parts of the likelihood that some reported value comes from."""
        p, (first, *later) = self.estimation.parameters, self.estimation.stages
        reported = p.mask(p.common[:, 1:], p.prices)
        return (*first.parts, *("supply" for stage in later if (stage.free & reported).any()))

    @property
    def feedback_from_supply(self) -> bool:
        """Whether the common taste for an endogenous attribute rests on supply alone."""
        p, stages = self.estimation.parameters, self.estimation.stages
        feedback = p.common[:, 1:][:, p.endogenous.any(axis=0)]
        return any(stage.parts == ("supply",) and stage.free[feedback].any() for stage in stages)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # the line search rejects such points
def fit(market: LandMarket, tables: Mapping[str, Table], request: Request) -> Fitted:
    data, regulated = market._data, layout_of(market._data)
    layout = _unregulated(data)
    observed = read_observed(tables, data, layout, request.sample_size)
    compliance = Compliance.observed(data, layout, observed)
    evidence, disturbances = measure(data, layout, observed)
    weighs = np.maximum(
        *layout.limits.extreme_weights(regulated.buildable & layout.buildable, layout.bidding)
    )
    references = reference_clusters(data.agents, layout, observed.households.sum((0, 1)), request.references)
    priced = compliance.may_bind & (weighs > 0)
    parameters = Parameters(
        market, layout, evidence.attributes, references, request.costs, priced, compliance.tight
    )
    if not (parameters.terms or request.scales or request.costs or request.constants):
        raise InputError(
            "There is nothing to estimate. Give the model a tastes.csv with a column for each attribute; "
            "its values may be 0."
        )
    demand = Demand(parameters, observed)
    supply = Supply(demand, evidence.attributes, regulated.buildable)
    if request.needs_supply and not supply.cells.any():
        raise InputError(
            "Costs and lambda are estimated from new units, and this model builds none: its stock houses "
            "every agent. Give as stock only what stood before the period observed."
        )
    used = supply if supply.exists and "supply" not in request.ignore else None
    estimation, scales = _estimate(demand, used, evidence, request, request.scales)
    inference = Inference(estimation, disturbances if parameters.endogenous.any() else [])
    _require_positive_lambda(inference)
    failed = used is not None and estimation.supply is None
    return Fitted(request, observed, compliance, regulated.closing, disturbances, inference, scales, failed)


def _unregulated(data: LandData) -> Layout:
    """The observed city may have built what the regulations rule out."""
    rules = data.regulations
    layout = layout_of(replace(data, regulations=replace(rules, limit=1e300 * rules.sign)))
    if (layout.shortage < 0).any() and data.reserve_rent is None:
        raise InputError(
            "The model's stock exceeds its agents. Set reserve_rent, the rent at which a unit stays empty, "
            "or correct the counts or the stock."
        )
    return layout


def _estimate(
    demand: Demand, supply: Supply | None, evidence: Evidence, request: Request, scales: tuple[str, ...]
) -> tuple[Estimation, tuple[str, ...]]:
    """Start again without a scale that proves not to be identified, or without supply that nobody needs."""
    estimation, p = Estimation(demand, supply, evidence, request.max_iterations), demand.parameters
    try:
        estimation.run(scales, request.keep_common)
    except ConvergenceError:
        if supply is None or request.needs_supply or not estimation.stages:
            raise
        return _estimate(demand, None, evidence, request, scales)
    kept = estimation.flat_directions()[0] if scales else ()
    identified = tuple(name for name in scales if {"mu": p.mu, "lambda": p.lambda_}[name] in kept)
    if identified != scales:
        return _estimate(demand, supply, evidence, request, identified)
    return estimation, scales


def _require_positive_lambda(inference: Inference) -> None:
    values, slopes = inference.estimation.parameters.scales(inference.estimation.theta)
    if values[1] <= 0:
        raise InputError(
            f"The data give lambda = {values[1]:.3g} (standard error {inference.errors(slopes)[1]:.2g}): "
            "less is built where profit is higher, and a model needs lambda above 0. Add the cost terms or "
            "regulations that explain this, or keep the model's lambda."
        )

"""Estimate, write the model, and solve it to see what it gives."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from rbsm_opt.core import Market, Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.studies.calibrate import goodness, remarks
from rbsm_opt.studies.calibrate.constants import BaseYear, base_year, with_constants
from rbsm_opt.studies.calibrate.estimates import estimates_table, regulations_table
from rbsm_opt.studies.calibrate.fitting import Fitted, fit
from rbsm_opt.studies.calibrate.model import with_estimates, with_rent_level
from rbsm_opt.studies.calibrate.observed import Source, observed_tables
from rbsm_opt.studies.calibrate.request import Names, Request
from rbsm_opt.studies.calibrate.result import Calibration
from rbsm_opt.words import counted

REPRODUCED = 1e-6  # of the largest cell


def calibrate(
    market: Market,
    observed: Source,
    *,
    estimate: Names = (),
    costs: Names = (),
    constants: bool = False,
    reference: Names = (),
    ignore: Names = (),
    sample_size: float | None = None,
    max_iterations: int = 200,
) -> Calibration:
    """Estimate the tastes that a land model names, by maximum likelihood (eq. 3, 6 and 8).

    `observed` is a folder, a table of locations, or a dictionary of the tables `location`, `rents`,
    `supply` and `attributes`; `ignore` leaves out any but the first. `estimate` adds "mu" or "lambda", and
    `costs` names terms of the cost of a unit. `constants` makes the model reproduce the observed city.
    Differences in tastes are measured from `reference`. `sample_size` is the number of households behind
    counts that were expanded.
    """
    if not isinstance(market, LandMarket):
        what = f'of kind "{market.kind}"' if isinstance(market, Market) else f"a {type(market).__name__}"
        raise InputError(f'Calibration needs a land model, and this is {what}. Load one with kind = "land".')
    request = Request.of(estimate, costs, ignore, reference, constants, sample_size, max_iterations)
    tables = observed_tables(observed, market.folder, request.ignore)
    started = perf_counter()
    fitted = fit(market, tables, request)
    estimation, layout = fitted.estimation, fitted.estimation.parameters.layout
    estimates = estimates_table(fitted.inference, request.scales, fitted.scales)
    regulations = regulations_table(fitted.inference, fitted.compliance, fitted.closing)

    model, added, base = with_estimates(market, estimation), None, None
    rents, units = estimation.auctions().rents, fitted.observed.units(market._data, layout)
    if constants:
        base = base_year(model._data, layout, fitted.observed, rents)
        prices = np.zeros(len(regulations))
        prices[estimation.parameters.priced] = estimation.parameters.shadow_prices(estimation.theta)[0]
        added = with_constants(model, base, prices)
        model, rents, units = added.market, base.rents, base.units
        regulations["new_limit"] = model._data.regulations.limit
    model = with_rent_level(model, rents, units, estimation.demand.has_rent)

    equilibrium, warnings = _solved(model)
    if base is not None:
        warnings = (*_base_year_warnings(fitted, model, base, equilibrium), *warnings)
    location, rent_fit = goodness.comparisons(estimation, equilibrium)
    return Calibration(
        market=model,
        equilibrium=equilibrium,
        estimates=estimates,
        regulations=regulations,
        location=location,
        rents=rent_fit,
        fit=goodness.statistics(fitted, location),
        run=Run(
            "maximum likelihood",
            "Fisher scoring",
            estimation.climb.iterations,
            perf_counter() - started,
            variables=len(fitted.inference.kept),
        ),
        residual=estimation.residual,
        warnings=(*remarks.estimate_warnings(fitted, estimates), *warnings),
        _sources=tuple(part for stage in estimation.stages for part in stage.parts),
        _remarks=tuple(remarks.identification(fitted)),
        _constants=added,
    )


def _solved(model: LandMarket) -> tuple[LandResult | None, tuple[str, ...]]:
    """The estimates stand even where the model that holds them has no equilibrium."""
    try:
        equilibrium = model.solve("newton")
    except (InfeasibleError, ConvergenceError) as error:
        return None, (f"The calibrated model could not be solved. {error}",)
    return equilibrium, tuple(f"In the calibrated model: {warning}" for warning in equilibrium.warnings)


def _base_year_warnings(
    fitted: Fitted, model: LandMarket, base: BaseYear, equilibrium: LandResult | None
) -> Iterator[str]:
    data, limits = fitted.estimation.parameters.data, model._data.regulations.limit
    if (moved := limits != data.regulations.limit).any():
        yield (
            f"To admit the base year, the model has {counted(moved.sum(), 'new limit')}: "
            f"{remarks.limits_against(data, moved, limits)}."
        )
    scaled = np.abs(base.located - fitted.observed.located)
    if scaled.max() > REPRODUCED * base.located.max():
        yield (
            "The observed totals differ from the model's counts or stock. The constants reproduce the "
            f"observed city scaled to those, which moves {scaled.sum() / 2 / data.counts.sum():.2%} of it."
        )
    if (
        equilibrium
        and np.abs(equilibrium._found.located - base.located).max() > REPRODUCED * base.located.max()
    ):
        yield (
            "A cold start does not reach the base year but another equilibrium, because the tastes for "
            "endogenous attributes or the economies are strong. Remove such a term, or lower lambda."
        )

"""Estimate, write the model, and solve it to see what it gives."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from time import perf_counter

import numpy as np

from rbsm_opt.core import Market, Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.studies.calibrate import goodness, remarks
from rbsm_opt.studies.calibrate.constants import Constants, with_constants
from rbsm_opt.studies.calibrate.estimates import estimates_table, regulations_table
from rbsm_opt.studies.calibrate.fitting import Fitted, fit
from rbsm_opt.studies.calibrate.model import with_estimates, with_rent_level
from rbsm_opt.studies.calibrate.observed import Source, observed_tables
from rbsm_opt.studies.calibrate.request import Names, Request
from rbsm_opt.studies.calibrate.result import Calibration
from rbsm_opt.tables import Table
from rbsm_opt.words import counted


def calibrate(
    market: Market,
    observed: Source,
    *,
    estimate: Names = (),
    costs: Names = (),
    constants: bool = False,
    reference: Names = (),
    keep_common: bool = False,
    ignore: Names = (),
    sample_size: float | None = None,
    max_iterations: int = 200,
) -> Calibration:
    """Estimate the tastes that a land model names, by maximum likelihood (eq. 3, 6 and 8).

    `observed` is a folder, a table of locations, or a dictionary of the tables `location`, `rents`,
    `supply` and `attributes`; `ignore` leaves out any but the first. `estimate` adds "mu" or "lambda", and
    `costs` names terms of the cost of a unit. `constants` makes the model reproduce the observed city.
    Differences in tastes are measured from `reference`, whose own tastes come from rents or else, unless
    `keep_common`, from supply. `sample_size` is the number of households behind counts that were expanded.
    """
    if not isinstance(market, LandMarket):
        what = f'of kind "{market.kind}"' if isinstance(market, Market) else f"a {type(market).__name__}"
        raise InputError(f'Calibration needs a model of kind "land", and this is {what}.')
    others = {"sample_size": sample_size, "max_iterations": max_iterations}
    request = Request.of(
        estimate, costs, ignore, reference, constants=constants, keep_common=keep_common, **others
    )
    tables, started = observed_tables(observed, market.folder, request.ignore), perf_counter()
    fitted = fit(market, tables, request)
    found = _conclude(market, fitted, started)
    if fitted.feedback_from_supply and _strays(found):
        return _steadier(found, market, tables, request, started)
    return found


def _conclude(market: LandMarket, fitted: Fitted, started: float) -> Calibration:
    estimation, observed, p = fitted.estimation, fitted.observed, fitted.estimation.parameters
    estimates = estimates_table(fitted.inference, fitted.request.scales, fitted.scales)
    regulations = regulations_table(fitted.inference, fitted.compliance, fitted.closing)
    model, constants = with_estimates(market, estimation), None
    rents, units = estimation.auctions().rents, observed.units(p.data, p.layout)
    if fitted.request.constants:
        prices = np.zeros(len(regulations))
        prices[p.priced] = p.shadow_prices(estimation.theta)[0]
        constants = with_constants(model, p.layout, observed, rents, prices)
        model, rents, units = constants.market, constants.base.rents, constants.base.units
        regulations["new_limit"] = model._data.regulations.limit
    model = with_rent_level(model, rents, units, estimation.demand.has_rent)

    equilibrium, warnings = _solved(model)
    if constants is not None:
        warnings = (*_base_year_warnings(fitted, constants, equilibrium), *warnings)
    location, rent_fit = goodness.comparisons(estimation, equilibrium)
    seconds, size = perf_counter() - started, len(fitted.inference.kept)
    return Calibration(
        market=model,
        equilibrium=equilibrium,
        estimates=estimates,
        regulations=regulations,
        location=location,
        rents=rent_fit,
        fit=goodness.statistics(fitted, location),
        run=Run("maximum likelihood", "Fisher scoring", estimation.climb.iterations, seconds, variables=size),
        residual=estimation.residual,
        warnings=(*remarks.estimate_warnings(fitted, estimates), *warnings),
        _sources=fitted.sources,
        _remarks=tuple(remarks.identification(fitted)),
        _constants=constants,
    )


def _solved(model: LandMarket) -> tuple[LandResult | None, tuple[str, ...]]:
    """The estimates stand even where the model that holds them has no equilibrium."""
    try:
        equilibrium = model.solve("newton")
    except (InfeasibleError, ConvergenceError) as error:
        return None, (f"The calibrated model could not be solved. {error}",)
    return equilibrium, tuple(f"In the calibrated model: {warning}" for warning in equilibrium.warnings)


def _strays(found: Calibration) -> bool:
    """Whether the equilibrium is much further from the observed city than the estimates are."""
    if found.equilibrium is None:
        return True
    if found._constants is not None:
        return not found._constants.base.is_like(found.equilibrium._found.located)
    gaps = found.location.sub(found.location["observed"], axis=0).abs().sum()
    return bool(gaps["equilibrium"] > 2 * gaps["fitted"] + 1e-6 * found.location["observed"].sum())


def _steadier(
    found: Calibration, market: LandMarket, tables: Mapping[str, Table], request: Request, started: float
) -> Calibration:
    """A common taste for neighbours that is read from supply can feed on itself and tip the city."""
    other = _conclude(market, fit(market, tables, replace(request, keep_common=True)), started)
    if other.fit.get("misplaced", np.inf) >= found.fit.get("misplaced", np.inf):
        return found
    warning = (
        "The common part of tastes that fits observed supply leads the equilibrium away from the observed "
        "city, so it is not used. Rents would identify it better."
    )
    return replace(other, warnings=(warning, *other.warnings))


def _base_year_warnings(
    fitted: Fitted, constants: Constants, equilibrium: LandResult | None
) -> Iterator[str]:
    data, base = fitted.estimation.parameters.data, constants.base
    limits = constants.market._data.regulations.limit
    if (moved := limits != data.regulations.limit).any():
        yield (
            f"To admit the base year, the model has {counted(moved.sum(), 'new limit')}: "
            f"{remarks.limits_against(data, moved, limits)}."
        )
    if not base.is_like(fitted.observed.located):
        share = np.abs(base.located - fitted.observed.located).sum() / 2 / data.counts.sum()
        yield (
            "The observed totals differ from the model's counts or stock. The constants reproduce the "
            f"observed city scaled to those, which moves {share:.2%} of it."
        )
    if equilibrium is not None and not base.is_like(equilibrium._found.located):
        yield (
            "A cold start reaches another equilibrium than the base year, because the tastes for endogenous "
            "attributes or the economies are strong. Give `rbsm solve` the folder start/ as --start; or for "
            "a model with one equilibrium, remove such a term or lower lambda."
        )

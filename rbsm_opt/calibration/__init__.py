"""Calibration of a land model on an observed city (Martínez and Henríquez, section 4).

It estimates, writes the model, and solves that to see what it gives.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np
import pandas as pd

from rbsm_opt.calibration.dates import History
from rbsm_opt.calibration.estimation import (
    Estimation,
    Inference,
    covariance_table,
    estimates_table,
    maximum_likelihood,
    regulations_table,
)
from rbsm_opt.calibration.likelihood import CrossSection
from rbsm_opt.calibration.model import (
    taste_table,
    with_constants,
    with_cost_level,
    with_estimates,
    with_rent_level,
)
from rbsm_opt.calibration.neighbours import (
    Neighbours,
    explain_themselves,
    instrumented,
    neighbour_terms,
)
from rbsm_opt.calibration.parameters import Specification
from rbsm_opt.calibration.responses import (
    DEMOLISHED,
    BaseCity,
    Mechanisms,
    set_aside,
    targets_of,
    with_scales,
)
from rbsm_opt.calibration.result import (
    Calibration,
    base_year_warnings,
    comparisons,
    estimate_warnings,
    identification,
    sources,
    statistics,
)
from rbsm_opt.calibration.sorting import sorted_by_rent
from rbsm_opt.calibration.tables import Source, observed_dates, observed_rents, observed_tables, read_observed
from rbsm_opt.core import Market, Run
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, suggestion
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.owner_taxes import OwnerTaxes
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.scenarios.common import arguments

__all__ = ["Calibration", "calibrate"]

Names = str | Iterable[str]


@sparing_inputs
def calibrate(
    market: Market,
    observed: Source | Mapping[int, Source],
    *,
    estimate: Names = (),
    costs: Names = (),
    constants: bool = False,
    reference: Names = (),
    keep_common: bool = False,
    ignore: Names = (),
    sample_size: float | None = None,
    max_iterations: int = 200,
    vacancy: float | None = None,
    instruments: Names = (),
    responses: Mapping[str, float] | bool | None = None,
) -> Calibration:
    """Estimate what each cluster would pay for each attribute, from where people live and what they pay.

    The method is maximum likelihood (Martínez and Henríquez, eq. 3, 6 and 8). See `docs/calibration.md`.

    Parameters
    ----------
    market
        A land model. Every attribute that has a column in its table `tastes` is estimated.
    observed
        The table `location`, or a folder or a dictionary that holds it and any of the others.

        - `location`: Who lives where. `agent`, `zone`, `count`, and `type` if it is known.
        - `units`: All dwellings, vacant ones included. `zone`, `type`, `units`.
        - `rents`: `zone`, `type`, `rent`. A 0 among positive rents is a blank.
        - `cluster_rents`: Each cluster's mean rent, from a survey. `agent`, `rent`.
        - `supply`: What was built. `zone`, `type`, `new_units`.
        - `attributes`: `zone`, and the true values of endogenous attributes.

        For several dates, give a dictionary of those by year, or a folder with one for each year. The last
        is the base year, and gets constants that fade in a forecast.
    estimate
        "mu", "lambda" or both, to estimate them too. By default the model's are kept, but one that is left at
        1 takes its scale from the observed rents.
    costs
        Columns whose effect on the cost of a unit to estimate. One of numbers gets a slope, and one of
        labels, such as "type", a constant for each.
    constants
        Whether to add constants with which the model reproduces the observed city.
    reference
        The cluster from which differences in tastes are reported, one for each submarket. By default, the
        largest of those observed in the most options. The model's tastes do not depend on it.
    keep_common
        Without observed rents, whether to keep the reference cluster's tastes as the model has them.
        Otherwise they are inferred from what was built or left vacant, if the model explains that.
    ignore
        Observations to leave out: "rents", "supply" or "attributes".
    sample_size
        How many households were surveyed, if the counts were scaled up from a survey.
    max_iterations
        The most steps in each stage of the estimation.
    vacancy
        The vacancy rate to assume where only occupied dwellings were counted. It is never fitted.
    instruments
        Columns that move a zone's mix of agents and that nobody bids for. They identify tastes for
        neighbours where zones have unobserved qualities.
    responses
        The elasticities that the model is to have, or False for none. A free-entry model with constants and
        observed rents gets these assumed ones by default, unless it sets the mechanism itself.

        - `local_rent` (default -0.15): Of a zone's rent against the rest, to its homes. It sets attachment.
        - `regional_rent` (default -0.5): Of all rents, to all homes. It sets migration.
        - `supply` (default 2): Of homes to rents, in the long run. It sets rising costs.

    Returns
    -------
    Calibration
        The `estimates`, their `fit`, and the `market` that holds them.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> from rbsm_opt.land import synthetic_city
    >>> city = synthetic_city(4, 2, 5)
    >>> calibration = rb.calibrate(city, city.solve().location)
    >>> bool(calibration.fit["misplaced"] < 1e-6)
    True
    """
    if not isinstance(market, LandMarket):
        what = f'of kind "{market.kind}"' if isinstance(market, Market) else f"a {type(market).__name__}"
        raise InputError(f'Calibration needs a model of kind "land", and this is {what}.')
    if market.mechanisms:
        raise InputError(
            f"Calibration does not support your {type(market.mechanisms[0]).__name__}. Calibrate without it, "
            "and add it to the result."
        )
    for mechanism in OwnerTaxes, RentCaps:
        if mechanism.of(data_of(market)):
            raise InputError(
                f"Calibration does not support {mechanism.name()}. Calibrate without the table "
                f"{next(iter(mechanism.tables))}, and add it to the result as a change from the base year."
            )
    numbers = {"sample_size": sample_size, "max_iterations": max_iterations, "vacancy": vacancy}
    given = arguments("calibrate", constants=constants, keep_common=keep_common, **numbers)
    specification = Specification(
        _names("estimate", estimate, ("mu", "lambda")),
        _names("costs", costs),
        _names("ignore", ignore, ("rents", "supply", "attributes")),
        _names("reference", reference),
        given.constants,
        given.keep_common,
        given.sample_size,
        given.required("max_iterations"),
        given.vacancy,
        _names("instruments", instruments),
    )
    started, history = perf_counter(), None
    dates = observed_dates(observed, market.folder, specification.ignore)
    tables = dates[max(dates)] if dates else observed_tables(observed, market.folder, specification.ignore)
    data, constants = data_of(market), given.constants or len(dates) > 1
    rents = observed_rents(tables, data)
    if data.cutoffs and ("mu" in specification.scales or (np.isnan(rents).all() and not constants)):
        raise InputError(
            "Budgets are set against rents at the model's mu. Keep that, and give rents or ask for constants."
        )
    targets = targets_of(responses, data, constants, rents)
    plain, own = set_aside(market)
    plain, notes = with_scales(plain, rents, specification.scales, not (data.free_entry and constants))
    specification = replace(specification, own=replace(data, mu=plain.mu))
    if len(dates) > 1:
        history = History(
            plain, dates, specification, DEMOLISHED * (targets is not None or "demolition" in own)
        )
        sections = history.sections
    else:
        sections = [CrossSection(*read_observed(tables, plain, specification), specification)]
    plan = Mechanisms(own, targets, responses is None, notes)
    return _calibration(*_estimated(sections), history, plan, started)


def _names(option: str, given: Names, choices: Sequence[str] | None = None) -> tuple[str, ...]:
    if not isinstance(given, Iterable):
        raise InputError(f"{option} is {given!r}. Give a name as text, or a list of names.")
    names = tuple(dict.fromkeys([given] if isinstance(given, str) else map(str, given)))
    for name in names:
        if choices is not None and name not in choices:
            raise InputError(f"{option}: '{name}' is not among its choices. {suggestion(name, choices)}")
    return names


def _estimated(sections: Sequence[CrossSection]) -> tuple[Estimation, Neighbours | None]:
    """Tastes for neighbours are left to the likelihood only where nothing else could be behind them."""
    section, specification = sections[-1], sections[-1].specification
    if not specification.instruments:
        estimation = maximum_likelihood(section, specification)
        if not (len(neighbour_terms(section)) and explain_themselves(estimation.auctions())):
            return estimation, None
    neighbours = instrumented(sections, specification.instruments)
    market = section.market.replace(tastes=taste_table(section.market, neighbours.tastes))
    specification = replace(specification, held=tuple(neighbours.tastes))
    return maximum_likelihood(
        CrossSection(market, section.observed, specification), specification
    ), neighbours


def _calibration(
    estimation: Estimation,
    neighbours: Neighbours | None,
    history: History | None,
    plan: Mechanisms,
    started: float,
) -> Calibration:
    section, p, inference = estimation.section, estimation.parameters, Inference(estimation)
    estimates, regulations = estimates_table(inference), regulations_table(inference)
    covariance = covariance_table(inference, estimates)
    if neighbours is not None:
        estimates, covariance = neighbours.widened(estimates, covariance)
    model, constants = with_estimates(estimation), None
    others, more = (
        [part for part in (neighbours, history) if part],
        [neighbours.estimates] if neighbours else [],
    )
    auctions, prices = estimation.auctions(), np.zeros(len(regulations))
    rents, units, prices[p.priced] = auctions.rents, section.units, p.shadow_prices(estimation.theta)
    unmatched: list[str] = []
    if not np.isnan(section.observed.cluster_rents).all():
        auctions.households, unmatched = sorted_by_rent(auctions)
    if section.specification.constants:
        constants = with_constants(model, auctions, prices)
        estimated, model, rents, units = model, constants.market, constants.base.rents, constants.base.units
        if history is not None:
            model, dated = history.with_fading(estimated, constants, auctions.winners)
            more.append(dated)
        regulations["new_limit"] = data_of(model).regulations.limit
    if not section.data.free_entry:
        model = with_rent_level(model, rents, units, section.has_rent)
    elif constants is None:
        model = with_cost_level(model, section, rents, prices)

    base = BaseCity.of(model, auctions, prices, constants)
    model, missed = plan.added_to(base, section.has_rent, history.losses if history else 0.0)
    equilibrium, warnings = _solved(model)
    if constants is not None:
        warnings = (*base_year_warnings(auctions, constants), *warnings)
    location, rent_fit = comparisons(estimation, equilibrium)
    iterations, seconds = estimation.scoring.iterations, perf_counter() - started
    return Calibration(
        market=model,
        equilibrium=equilibrium,
        estimates=pd.concat([table for table in (estimates, *more) if len(table)] or [estimates]),
        regulations=regulations,
        location=location,
        rents=rent_fit,
        fit=statistics(inference, location, rent_fit),
        run=Run(
            "maximum likelihood", "Fisher scoring", iterations, seconds, variables=len(inference.identified)
        ),
        residual=estimation.residual,
        warnings=(
            *estimate_warnings(inference, estimates),
            *(w for part in others for w in part.warnings),
            *unmatched,
            *missed,
            *warnings,
        ),
        _sources=sources(inference),
        _identification=(
            *identification(inference),
            *(s for part in others for s in part.identification),
            *plan.notes,
            *plan.assumptions,
        ),
        _constants=constants,
        covariance=covariance,
    )


def _solved(model: LandMarket) -> tuple[LandResult | None, tuple[str, ...]]:
    """The estimates stand even where the model that holds them has no equilibrium."""
    try:
        equilibrium = model.solve("newton")
    except (InfeasibleError, ConvergenceError) as error:
        return None, (f"The calibrated model could not be solved. {error}",)
    return equilibrium, tuple(f"In the calibrated model: {warning}" for warning in equilibrium.warnings)

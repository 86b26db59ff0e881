"""Calibration of a land model on an observed city (Martínez and Henríquez, section 4).

`tables` and `observed` read the city. `section`, `likelihood`, `estimation` and `inference` estimate tastes,
and `neighbours` those that need instruments. `model` writes them into the market, `constants` makes the base
year its equilibrium, `dates` adds what earlier years tell, and `responses` the assumed elasticities. The
model is then solved, and `account` says how well it fits.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration import account
from rbsm_opt.calibration.constants import Constants
from rbsm_opt.calibration.dates import History
from rbsm_opt.calibration.estimation import maximum_likelihood
from rbsm_opt.calibration.inference import Inference, inference_from
from rbsm_opt.calibration.model import with_cost_level, with_estimates, with_rent_level
from rbsm_opt.calibration.neighbours import Neighbours, explain_themselves
from rbsm_opt.calibration.observed import Observed
from rbsm_opt.calibration.responses import DEMOLISHED, SCALES, BaseYear, assumed_scales, targets_of
from rbsm_opt.calibration.result import Calibration, Findings
from rbsm_opt.calibration.section import CrossSection
from rbsm_opt.calibration.sorting import sorted_by_rent
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.calibration.tables import Dates, Source, declared, observed_dates, observed_tables, rents_in
from rbsm_opt.core import Market, Run
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import City, LandMarket
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.owner_taxes import OwnerTaxes
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.words import listing

__all__ = ["Calibration", "calibrate"]

Names = str | Iterable[str]
# The settings and tables of mechanisms that the likelihood lacks. They are put back afterwards.
SET_ASIDE = {"attachment", "migration", "budget", "demolition", "demolition_rents"}
SET_ASIDE |= {"roads", "links", "road_nodes"}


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
        Its `bids` and `subsidies` are taken as known.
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
        neighbours where zones have unobserved qualities, if their first stage's F is at least 20. With
        several dates they must move the change in the mix. mu cannot be estimated beside them.
    responses
        The elasticities that the model is to have, or False for none. A free-entry model with constants and
        observed rents gets these assumed ones by default, unless it sets the mechanism itself. True gives
        them to submarkets without observed rents too. Owners are then assumed to pull down 0.3% a year.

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
    options = {name: value for name, value in locals().items() if name in Specification.names()}
    asked = Specification.checked(options, "calibrate")
    if asked.instruments and "mu" in asked.estimate:
        raise InputError("mu cannot be estimated beside instruments. Keep the model's mu.")
    if asked.needs_supply and "supply" in asked.ignore:
        raise InputError("Costs and lambda are estimated from supply, so it cannot be ignored.")
    if not isinstance(market, LandMarket):
        what = f'of kind "{market.kind}"' if isinstance(market, Market) else f"a {type(market).__name__}"
        raise InputError(f'Calibration needs a model of kind "land", and this is {what}.')
    lacking = [f"your {type(one).__name__}" for one in market.mechanisms]
    lacking += [kind.name() for kind in (OwnerTaxes, RentCaps) if kind.of(data_of(market))]
    if lacking:
        raise InputError(f"Calibration does not support {lacking[0]}. Add that to the calibrated model.")
    dates = observed_dates(observed, market.folder, asked.ignore)
    dates = dates or {0: observed_tables(observed, market.folder, asked.ignore)}
    return Steps(market, dates, asked.but(constants=asked.constants or len(dates) > 1), responses).result()


class Steps:
    """Making it matches the model to what is observed, without the mechanisms that are its `own`."""

    def __init__(self, market: LandMarket, dates: Dates, asked: Specification, responses: Any) -> None:
        self.started, self.asked, self.by_default = perf_counter(), asked, responses is None
        data, tables = data_of(market), dates[max(dates)]
        inputs = declared({"rents": tables.get("rents")}, data.agents, data.zones, data.types)
        rents, is_regional = rents_in(inputs["rents"], data, [])[0], data.free_entry and asked.constants
        if data.cutoffs and ("mu" in asked.estimate or (np.isnan(rents).all() and not asked.constants)):
            raise InputError("Budgets meet rents at the model's mu. Keep it, and give rents or constants.")
        wanted = bool(is_regional and np.nansum(rents) > 0) if responses is None else responses
        self.targets = None if wanted is False else targets_of(wanted, data, asked.constants)
        given = market.settings | reader_of(market).inputs.tables
        self.own = {name: given[name] for name in given if name in SET_ASIDE}
        self.scales = assumed_scales(data, rents, not is_regional)
        market = market.replace(**changes) if (changes := dict.fromkeys(self.own) | self.scales) else market
        self.data = data = replace(data, mu=market.mu)
        replaced = DEMOLISHED if self.targets is not None or "demolition" in self.own else 0.0
        self.history = history = History(market, dates, asked, data, replaced) if len(dates) > 1 else None
        self.section = history.last if history else CrossSection(Observed(tables, market, asked), asked, data)

    def result(self) -> Calibration:
        """The estimates stand even where the model that holds them has no equilibrium."""
        inference, found = self._estimated()
        base, constants = self._base_year(inference, found.warnings)
        found.extend(self.history.found if self.history else Findings())
        model, estimation, equilibrium = self._responding(base, found), inference.estimation, None
        try:
            equilibrium = model.solve("newton")
            found.warnings += [f"In the calibrated model: {warning}" for warning in equilibrium.warnings]
        except (InfeasibleError, ConvergenceError) as error:
            found.warnings.append(f"The calibrated model could not be solved. {error}")
        location, rents = account.comparisons(estimation, equilibrium)
        work = estimation.scoring.iterations, perf_counter() - self.started
        return Calibration(
            market=model,
            equilibrium=equilibrium,
            estimates=pd.concat([table for table in found.estimates if len(table)] or [inference.estimates]),
            regulations=inference.regulations,
            location=location,
            rents=rents,
            fit=account.statistics(estimation, location, rents),
            run=Run("maximum likelihood", "Fisher scoring", *work, variables=len(estimation.identified)),
            residual=estimation.residual,
            warnings=tuple(found.warnings),
            covariance=inference.covariance,
            _sources=account.sources(estimation),
            _identification=found.notes,
            _constants=constants,
        )

    def _estimated(self) -> tuple[Inference, Findings]:
        """Tastes for neighbours are left to the likelihood only where nothing else could be behind them."""
        section, asked, neighbours = self.section, self.section.asked, None
        if asked.instruments or explain_themselves((fit := maximum_likelihood(section, asked)).auctions()):
            neighbours = Neighbours(section, self.history.earlier if self.history else None)
            section = CrossSection(section.observed, asked, self.data, neighbours.tastes)
            fit = maximum_likelihood(section, asked)
        inference = inference_from(fit)
        more = neighbours.widen(inference) if neighbours else Findings()
        notes, warnings = list(account.identification(inference)), list(account.doubts(inference))
        return inference, Findings([inference.estimates], notes, warnings).extend(more)

    def _base_year(self, inference: Inference, warnings: list[str]) -> tuple[BaseYear, dict[str, pd.Series]]:
        """The model with the estimates and the level of its rents, and the tables of any constants."""
        estimation, section, p = inference.estimation, inference.section, inference.parameters
        model, auctions, tables = with_estimates(estimation), estimation.auctions(), {}
        data, prices = data_of(model), np.zeros(len(inference.regulations))
        prices[p.priced] = p.shadow_prices(estimation.theta)
        if not np.isnan(section.observed.cluster_rents).all():
            auctions.households = sorted_by_rent(auctions, warnings)
        if self.asked.constants:
            constants = Constants(model, auctions, prices, warnings)
            model, city, tables = constants.market, constants.city, constants.tables
            model = self.history.with_fading(constants, auctions.winners) if self.history else model
            inference.regulations["new_limit"] = city.data.regulations.limit
        else:
            located, rents, none = auctions.expected, auctions.rents, np.zeros(0)
            vacant = section.observed.units - located.sum(axis=2)
            city = City(data, located, 0 * data.costs, vacant, rents, 0 * data.counts, none, prices)
        if not data.free_entry:
            model = with_rent_level(model, city, section.has_rent)
        elif not tables:
            model = with_cost_level(model, section, city)
        rents = np.where(layout_of(data := data_of(model)).active, city.rents, np.nan)
        return BaseYear(model, replace(city, data=data, rents=rents), bool(tables), warnings), tables

    def _responding(self, base: BaseYear, found: Findings) -> LandMarket:
        """With its own mechanisms again, and the assumed ones. By default those need observed rents."""
        for name, value in self.scales.items():
            if name not in self.asked.estimate:
                rule = f"{SCALES[name]:g} over the median rent"
                found.notes.append(f"{name} is assumed to be {value:.4g}: {rule}.")
        if self.targets is None:
            return base.holding(**self.own)
        assumed = [f"{name} = {value:g}" for name, value in self.targets.items()]
        assumed += [] if "demolition" in self.own else [f"demolition of {DEMOLISHED:.1%} a year"]
        found.notes += [f"Assumed, and not estimated: {listing(assumed)}."] if assumed else []
        priced, history = self.section.has_rent | (not self.by_default), self.history
        return base.responding(self.own, self.targets, priced, history.losses if history else 0.0)

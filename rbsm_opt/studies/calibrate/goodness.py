"""How well the estimates, and the equilibrium of the model that holds them, fit the observed city."""

import numpy as np
import pandas as pd
from scipy.special import xlogy

from rbsm_opt.land import LandResult, labels
from rbsm_opt.studies.calibrate.estimation import Estimation
from rbsm_opt.studies.calibrate.fitting import Fitted


def comparisons(estimation: Estimation, equilibrium: LandResult | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Locations and rents: observed, fitted at observed supply and attributes, and in equilibrium."""
    data, observed, auctions = estimation.parameters.data, estimation.demand.observed, estimation.auctions()
    fitted = observed.located.sum(axis=2, keepdims=True) * auctions.winners
    location = labels.by_agent(data, observed.located, "observed").to_frame()
    location["fitted"] = labels.by_agent(data, fitted, "fitted").to_numpy()
    location["equilibrium"] = np.nan if equilibrium is None else equilibrium.location.to_numpy()

    part = estimation.parameters.layout.option_submarket
    levelled = np.isin(part, part[estimation.demand.has_rent])
    columns = {
        "observed": observed.rents[data.exists],
        "fitted": np.where(levelled, auctions.rents, np.nan)[data.exists],
        "equilibrium": np.nan if equilibrium is None else equilibrium.rents.to_numpy()[data.exists],
    }
    options = pd.MultiIndex.from_product([data.zones, data.types])[data.exists.ravel()]
    return location, pd.DataFrame(columns, options)


def statistics(fitted: Fitted, location: pd.DataFrame) -> dict[str, float]:
    """The null model of locations gives each cluster its share among those who may bid."""
    estimation, households = fitted.estimation, fitted.observed.households
    auctions, demand = estimation.auctions(), estimation.demand
    shares = demand.bidding * households.sum(axis=(0, 1))
    null, perfect = (
        xlogy(households, odds / np.maximum(odds.sum(axis=2, keepdims=True), 1e-300)).sum()
        for odds in (shares, households)
    )
    likelihood = auctions.location_likelihood()
    fit = {
        "households": households.sum(),
        "parameters": len(fitted.inference.kept),
        "log_likelihood": likelihood,
        "null_log_likelihood": null,
        "rho_squared": 1 - likelihood / null if null else 0.0,
        "deviance": max(2 * (perfect - likelihood), 0.0),
    }
    if demand.has_rent.any():
        rows, rents = fitted.observed.rent_rows[demand.has_rent], fitted.observed.rents[demand.has_rent]
        squares = auctions.rent_errors @ auctions.rent_errors
        fit["rent_rmse"] = np.sqrt(squares / rows.sum())
        if total := rows @ (rents - np.average(rents, weights=rows)) ** 2:
            fit["rent_r_squared"] = 1 - squares / total
    if estimation.supply is not None:
        fit["supply_deviance"] = max(-2 * estimation.supply.likelihood(auctions), 0.0)
    if location["equilibrium"].notna().all():
        gaps = (location["equilibrium"] - location["observed"]).abs()
        fit |= {"misplaced": gaps.sum() / 2 / location["observed"].sum(), "largest_gap": gaps.max()}
    return {name: float(value) for name, value in fit.items()}

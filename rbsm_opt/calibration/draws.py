"""Models drawn from what a calibration is unsure of."""

from collections.abc import Callable
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.inference import KEYS
from rbsm_opt.calibration.parameters import terms_of_cost, with_tastes
from rbsm_opt.calibration.result import Calibration
from rbsm_opt.core.writing import summary_in
from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, by_agent, by_supplier
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.anticipation import net_costs
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.neighbours import bids_at
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.scenarios.common import arguments, with_computed
from rbsm_opt.scenarios.markets import finite_table
from rbsm_opt.scenarios.plan import Variant
from rbsm_opt.tables import Files


def draws(
    calibration: Calibration | str | PathLike[str], count: int = 100, *, seed: int = 0
) -> list[Variant]:
    """Scenarios in which the estimates are off, by errors drawn from their covariance.

    The errors are normal, and those of mu and lambda are applied to their logarithms. If the calibration has
    constants, each draw gets new ones with which its baseline is still the model's.

    Parameters
    ----------
    calibration
        A result of `calibrate`, or its folder.
    count, seed
        How many to draw, at most 100,000, and the random seed.

    Returns
    -------
    list
        For `stress`, or for `scenarios` under a policy's `robust`.
    """
    given = arguments("draws", count=count, seed=seed)
    count, random = given.required("count"), np.random.default_rng(given.required("seed"))
    covariance, anchored = _covariance(calibration)
    if covariance.empty:
        raise InputError("The calibration has estimated nothing to draw. Give its model a table of tastes.")
    scale = np.sqrt(np.diag(covariance).clip(min=1e-300))  # the estimates may be in very different units
    values, vectors = np.linalg.eigh(covariance.to_numpy() / np.outer(scale, scale))
    errors = random.normal(size=(count, len(scale))) * np.sqrt(values.clip(min=0)) @ vectors.T * scale
    changes = (partial(_drawn, errors=pd.Series(row, covariance.index), anchored=anchored) for row in errors)
    return [Variant({"draw": n}, change) for n, change in enumerate(changes, 1)]


def _covariance(source: Any) -> tuple[pd.DataFrame, bool]:
    """And whether the calibration has constants."""
    if isinstance(source, Calibration):
        return source.covariance, source.summary()["constants"]
    if not isinstance(source, str | PathLike):
        raise InputError(f"Draws need a calibration or its folder, not a {type(source).__name__}.")
    if (table := Files(source).optional("covariance")) is None:
        raise InputError(f"{source}: there is no covariance.csv. Give the results of calibrate.")
    index = pd.MultiIndex.from_arrays([table.labels(key, blank_ok=True) for key in KEYS], names=KEYS)
    matrix = np.reshape([table.numbers(f"{n + 1}") for n in range(len(index))], (len(index), len(index)))
    summary = summary_in(Path(source), "Calibrate again.")
    return pd.DataFrame(matrix, index, index), bool(summary.get("constants"))


def _drawn(market: LandMarket, errors: pd.Series, anchored: bool) -> LandMarket:
    data, reader, changes, tastes = data_of(market), reader_of(market), dict[str, Any](), dict[str, Array]()
    costs, terms_of = data.costs, cache(lambda name: terms_of_cost(market, [name]))  # a key has many terms
    for (parameter, term, agent), error in zip(errors.index, errors, strict=True):
        if parameter in ("mu", "lambda"):
            scale = data.mu if parameter == "mu" else data.lambda_
            changes[parameter] = float(scale * np.exp(error / scale))
        elif parameter == "cost":
            costs = costs + error * _cost_term(market, term, terms_of)
        elif agent in data.agents and term in reader.inputs["tastes"]:
            tastes[term] = tastes.get(term, reader.tastes(term)) + error * (data.agents == agent)
        else:
            raise InputError(f"The model has no taste of '{agent}' for '{term}'. Use the calibrated model.")
    if costs is not data.costs:
        changes["costs"] = by_supplier(data, costs, "value")
    drawn = with_tastes(market, tastes, **changes)
    return _anchored(drawn, market.solve("newton")) if anchored else drawn


def _cost_term(market: LandMarket, term: str, terms_of: Callable[[str], tuple[list[str], Array]]) -> Array:
    """[zone, type, supplier], with a mean of 0, so that the level of costs stays as it was calibrated."""
    try:
        names, terms = terms_of(term)
    except InputError:  # then it is one label of a key or a group
        names, terms = terms_of(term.partition("=")[0])
    if term not in names:
        raise InputError(f"The model has no cost term '{term}'. Use the calibrated model.")
    values = np.nan_to_num(terms[..., names.index(term)])
    return values - values[data_of(market).exists].mean()


def _anchored(drawn: LandMarket, base: LandResult) -> LandMarket:
    """The drawn model with the bids, costs and reserve rents that make `base` its equilibrium too.

    Choices depend on mu (bid + level - rent), lambda profit and mu (reserve rent - rent), so these are kept.
    """
    old, new, found = data_of(base), data_of(drawn.replace(bids=None)), base.city
    rents, attributes = np.nan_to_num(found.rents), np.nan_to_num(found.attributes)
    price = rents[..., None] - np.nan_to_num(found.levels)
    price = price - sum(one.bid(found) for kind in (Attachment, Roads) if (one := kind.of(old)))
    wanted = price + (bids_at(old, attributes) - price) * (old.mu / new.mu)
    rules, prices = old.regulations, np.nan_to_num(base.shadow_prices.to_numpy(), posinf=0.0)
    charges = (rules.weights.T @ (rules.sign * prices)).reshape(rents.shape)
    profits = (rents - charges)[..., None] - net_costs(old, found.new_units)
    changes: dict[str, Any] = {"bids": by_agent(old, wanted - bids_at(new, attributes), "value")}
    changes["costs"] = by_supplier(old, old.costs + profits * (1 - old.lambda_ / new.lambda_), "value")
    if (old.exists & (old.reserves > -np.inf)).any():
        changes["reserve_rents"] = finite_table(old, rents + (old.reserves - rents) * (old.mu / new.mu))
    return with_computed(drawn, **changes, start=base)

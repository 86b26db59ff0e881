"""A warm start, from a result or from a folder of results. Labels that the market lacks are passed over."""

from dataclasses import replace
from os import PathLike

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.system import State, cold_start
from rbsm_opt.tables import Files

Start = LandResult | str | PathLike[str]


def warm_start(economy: Economy, start: Start) -> Point:
    data, scaling, cold = economy.data, economy.scaling, cold_start(economy)
    levels, attributes, prices = _read(start)
    known = levels.reindex(data.agents).to_numpy()[scaling.agents] * data.mu + scaling.bid_centre
    if np.isnan(known).all():
        raise InputError(
            "The start has no cluster in common with this market. Start from one of its results."
        )
    reserve = data.mu * (data.reserve_rent or 0.0) - np.log(scaling.unit) - np.euler_gamma
    known -= np.where(economy.anchor >= 0, known[economy.anchor], reserve)
    values = attributes.reindex(index=data.zones, columns=data.attributes.names).to_numpy(float)
    gamma = np.zeros(len(scaling.heaviest) + 1)  # the last is for unused slots
    gamma[: len(data.regulations.limit)] = prices.reindex(data.regulations.index).to_numpy()
    gamma[:-1] = np.nan_to_num(gamma[:-1], posinf=0.0) * data.lambda_ * scaling.heaviest
    point = replace(
        cold,
        levels=np.where(np.isnan(known), cold.levels, known),
        attributes=np.nan_to_num(values / scaling.attribute_scale - economy.neighbourhoods.origin),
        zone_prices=gamma[scaling.zone_limits],
        wide_prices=gamma[scaling.wide_limits],
    )
    for _ in range(20 * economy.adjusts_costs):  # results do not record the cost adjustments
        point = replace(point, adjustments=State(economy, point).balanced().feedback[1])
    return point


def _read(start: Start) -> tuple[pd.Series, pd.DataFrame, pd.Series]:
    if isinstance(start, LandResult):
        return start.levels, start.attributes, start.shadow_prices
    if not isinstance(start, str | PathLike):
        raise InputError(f"start is a {type(start).__name__}. Give a land result, or the folder of one.")
    files = Files(start)
    if files.optional("bid_levels") is None:
        raise InputError(f"{start}: there is no bid_levels.csv. Start from the results of a land model.")
    levels, attributes, prices = map(files.table, ("bid_levels", "attributes", "shadow_prices"))
    prices.unique("regulation", "zone")
    limits = pd.MultiIndex.from_arrays([prices.labels("regulation"), prices.labels("zone", blank_ok=True)])
    columns = {name: attributes.numbers(name, default=np.nan) for name in attributes.others("zone")}
    return (
        pd.Series(levels.numbers("level", default=np.nan), levels.index("agent")),
        pd.DataFrame(columns, attributes.index("zone")),
        pd.Series(prices.lenient_numbers("shadow_price")[0], limits),
    )

"""Bids and reserve rents for a market that has only some of the units on it.

The model's rent and vacancy rate speak of all of an option's units. Of its U older units a period offers only
O: the vacant ones, and the share m of the others that their occupants leave. F more are fresh. M is m
with those of the occupants' clusters whom demolition displaces. So

    reserve rents rise by  ln((U + F)     / (O + F)) / mu
    bids rise by           ln((m U + F) / (O + F) / M) / mu

The first keeps vacant units at exp(mu (reserve - rent)) of all units. The second keeps the rent, so that a
region at rest keeps both, whatever the rates of moving and the length of the period.
"""

from typing import Any

import numpy as np

from rbsm_opt.forecasting.period import FEWEST, Turnover
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, by_agent
from rbsm_opt.land.market import data_of
from rbsm_opt.scenarios.markets import with_reserves


def restated(
    model: LandMarket, flows: Turnover, built: Array, bids: Array, reserves: Array
) -> dict[str, Any]:
    """The tables `bids` and `reserve_rents` for the units on the market, if about `built` are new."""
    data, staying = data_of(model), flows.staying.sum(axis=2)
    older, fresh = (flows.offered - flows.added).clip(min=0), flows.added + built
    offered = older + fresh

    def rise(units: Array, otherwise: Array | float) -> Array:
        ratio = np.where(offered > 0, units / np.where(offered > 0, offered, 1.0), otherwise)
        return np.log(ratio) / data.mu

    leaving = flows.leaving.clip(min=FEWEST)
    displaced = np.log(flows.seeking.clip(min=FEWEST) / leaving) / data.mu
    bids = bids + (rise(older + staying + fresh / leaving, 1 / leaving) - displaced)[..., None]
    reserves = reserves + rise(offered + staying, 1.0)
    return {"bids": by_agent(data, bids, "value"), **with_reserves(data, reserves)}

"""Who gains where households own their homes.

The *owner-occupiers* are those who live in the stock of an owned type in the base year. They get the change
in those homes' net rent, whether or not they stay. Whoever buys later pays the going price, as a renter does.

As occupants, a cluster's owners and renters share its gain, but not evenly: dearer flats hurt those who live
in flats. With d for the change in what a home offers less its rent, a group's own homes gain

    gain[k] = ln(mean over the group k of exp(mu d)) / mu

The group that is better off keeps its lead over the whole cluster. The other has the rest, which counts what
it saves by changing tenure. To first order, an owner who stays then gains nothing from a change in rent.
"""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rbsm_opt.appraisal.cases import Case
from rbsm_opt.land import City
from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.data import Array
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.mechanisms.base import carried, defines, evaluate
from rbsm_opt.land.mechanisms.neighbours import bids_at
from rbsm_opt.scenarios.common import ratio

TENURES = ["owned", "rented"]
RESIDENTS = ["renters", "owner-occupiers"]


def tenures(case: Case) -> pd.Series:
    """Each type's, in lower case. There are none without the model or the column."""
    types = reader_of(case.market).tables["types"] if case.market and case.preferences else None
    if types is None or "tenure" not in types:
        return pd.Series(dtype=object)
    return pd.Series(types.labels("tenure", blank_ok=True), case.city.data.types).str.lower()


def owner_occupied(first: Case) -> Array | None:
    """The standing homes that their occupants own, [zone, type, agent], if every type's tenure is known."""
    tenure = tenures(first)
    if tenure.empty or not tenure.isin(TENURES).all():
        return None
    standing = (first.city.units - first.city.new).clip(min=0)
    return (standing * (tenure == "owned").to_numpy())[..., None] * first.city.winners


def in_order_of(base: City, city: City, values: Array, absent: float) -> Array:
    """An array of another city by zone, type and perhaps agent, with the labels of the base."""
    for axis, key in enumerate(("zones", "types", "agents")[: values.ndim]):
        places = getattr(city.data, key).get_indexer(getattr(base.data, key))
        values = np.insert(values, 0, absent, axis).take(places + 1, axis)
    return values


def _offers(city: City) -> Array:
    """A home's worth to each cluster, less its rent and any cap's gap. -inf if it is not to be had."""
    terms = (evaluate(one, "bid", city) for one in carried(city.data) if defines(one, "bid"))
    offers = sum(terms, bids_at(city.data, city.attributes)) - (city.rent + city.cap_gaps)[..., None]
    return np.where(city.located > 0, offers, -np.inf)


@quietly
def residents_gains(base: City, changed: City, homes: Array, rise: Array, gains: pd.Series) -> list[tuple]:
    """Rows of the incidence, from the `rise` in each home's net rent and the `gains` of one occupant."""
    counts, owned = base.located.sum(axis=(0, 1)), homes.sum(axis=(0, 1))
    owners = np.minimum(owned, counts)  # a cluster may have shrunk since the base year
    numbers = np.array([counts - owners, owners])
    change = in_order_of(base, changed, _offers(changed), -np.inf) - _offers(base)
    groups = np.array([(base.located - homes).clip(min=0), homes]) * (base.located > 0)
    shares = ratio(groups, groups.sum(axis=(1, 2), keepdims=True))
    own = logsumexp(np.where(shares > 0, base.data.mu * change + np.log(shares), -np.inf), axis=(1, 2))
    leads = numbers * (own - logsumexp(own + np.log(numbers / counts), axis=0)) / base.data.mu
    of_renters, of_owners = np.fmax(leads, 0.0)
    totals = np.where(numbers > 0, numbers * gains[base.data.agents].to_numpy(), 0.0)
    totals += np.outer([1, -1], of_renters - of_owners)
    totals[1] += (homes * rise[..., None]).sum(axis=(0, 1))
    each = np.where(numbers > 0, totals / numbers, np.nan)
    listed = np.argwhere([np.ones(len(owned), bool), owned > 0])
    return [(RESIDENTS[n], base.data.agents[h], totals[n, h], each[n, h], numbers[n, h]) for n, h in listed]

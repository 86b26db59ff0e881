"""The conditions of equilibrium, restated in the user's units apart from every solver.

Each residual is relative: a share of a count, or money times mu or lambda.
"""

import numpy as np

from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.equilibrium import Equilibrium, rent_gap, rent_rules
from rbsm_opt.land.layout import Layout

TOLERANCE = 1e-8
NEGLIGIBLE = 1e-250  # of a dwelling: below this, floating point keeps too few digits to compare


def failures(residuals: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in residuals.items() if not value <= TOLERANCE}


@np.errstate(all="ignore")
def residuals(data: LandData, layout: Layout, found: Equilibrium) -> dict[str, float]:
    """The largest error in each condition; nan counts as failure."""
    units = data.stock + found.new_units.sum(axis=2)
    prices = np.where(layout.closing, 0.0, found.shadow_prices)  # what a closing limit weighs is absent
    expected_rents = found.rents[..., None]
    if data.anticipation:
        expected_rents = expected_rents + data.anticipation * rent_gains(data, found)
    errors = {
        **_auction(data, layout, found, units, prices),
        "housed": (found.located.sum(axis=(0, 1)) - data.counts) / np.where(data.counts > 0, data.counts, 1),
        "attributes": _attributes(data, found, units),
        "supply": _supply(data, layout, found.new_units, expected_rents, prices),
        **_limits(data, layout, found.new_units, found.located, prices),
        "rent level": np.array(
            [
                data.mu * rent_gap(rule, found.rents, units, group)
                for _, group, rule in rent_rules(data, layout)
            ]
        ),
    }
    return _largest(errors)


@np.errstate(all="ignore")
def supply_residuals(
    data: LandData, layout: Layout, new: Array, rents: Array, prices: Array
) -> dict[str, float]:
    """The conditions of the supply problem (A1) alone."""
    prices = np.where(layout.closing, 0.0, prices)
    supply = _supply(data, layout, new, rents[..., None], prices)
    return _largest({"supply": supply, **_limits(data, layout, new, np.zeros(0), prices)})


def _largest(errors: dict[str, Array]) -> dict[str, float]:
    return {
        name: abs(float(np.maximum(e.max(initial=0.0), -e.min(initial=0.0)))) for name, e in errors.items()
    }


def _auction(
    data: LandData, layout: Layout, found: Equilibrium, units: Array, prices: Array
) -> dict[str, Array]:
    """Eq. 2 and 5 together: a cluster wins with probability H exp(mu (B - r) + euler), and these sum to 1."""
    in_zone = found.levels + np.log(data.counts) / data.mu + found.attributes @ data.attributes.tastes.T
    surplus = data.bids + data.subsidies
    surplus += in_zone[:, None]
    surplus -= found.rents[..., None] - np.euler_gamma / data.mu
    for k, weights in layout.limits.on_located.items():
        surplus -= prices[k] * weights
    surplus *= data.mu
    chance = np.exp(surplus, out=surplus)
    chance[~(layout.bidding & layout.active[..., None])] = 0.0
    empty = 1.0 - layout.active
    if data.reserve_rent is not None:
        empty = np.where(layout.has_vacancies, np.exp(data.mu * (data.reserve_rent - found.rents)), empty)
    total, size = chance.sum(axis=2) + empty, np.maximum(units, NEGLIGIBLE)
    chance *= (units / size)[..., None]
    chance -= found.located / size[..., None]
    return {"rents": total - 1, "location": chance, "vacancy": (found.vacant - empty * units) / size}


def _attributes(data: LandData, found: Equilibrium, units: Array) -> Array:
    """Eq. 21, against the largest value that a mean, or a total in the largest zone, could take."""
    attributes = data.attributes
    if not len(attributes.names):
        return np.zeros(0)
    occupants = np.ones(len(data.types)) @ found.located
    if data.stayers is not None:
        occupants, units = occupants + data.stayers.sum(axis=1), units + data.stayers.sum(axis=2)
    totals = occupants @ attributes.of_agents + np.einsum("zv,zvm->zm", units, attributes.of_options)
    in_zone = units.sum(axis=1)
    values = totals / np.where(attributes.is_mean, in_zone[:, None], 1.0)
    largest = np.maximum(
        np.abs(attributes.of_agents).max(axis=0), np.abs(attributes.of_options).max(axis=(0, 1))
    )
    scale = np.where(largest > 0, largest, 1.0) * np.where(attributes.is_mean, 1.0, in_zone.max())
    return ((found.attributes - values) / scale)[in_zone > NEGLIGIBLE]


def unit_costs(data: LandData, new_units: Array) -> Array:
    """The cost of a new unit at these outputs, before any construction subsidy."""
    in_zone, in_type = new_units.sum(axis=1, keepdims=True), new_units.sum(axis=0)
    outputs = np.broadcast_arrays(new_units, in_zone - new_units, in_type - new_units)
    return data.costs - np.einsum("kj,kzvj->zvj", data.economies, outputs)


def _supply(data: LandData, layout: Layout, new: Array, rents: Array, prices: Array) -> Array:
    """Eq. 8: each supplier spreads its share by a logit of profits net of shadow prices."""
    if not layout.builds.any():
        return new / data.counts.sum()
    costs = unit_costs(data, new)
    profit = rents - costs + data.construction_subsidies + data.anticipation * (data.costs - costs)
    profit -= (layout.limits.on_new.T @ prices).reshape(new.shape)
    profit = np.where(layout.buildable, data.lambda_ * profit, -np.inf)
    over = None if data.shares is None else (0, 1)
    odds = np.where(layout.buildable, np.exp(profit - profit.max(axis=over)), 0.0)
    totals = layout.new_total * (1.0 if data.shares is None else data.shares)
    expected = totals * odds / np.maximum(odds.sum(axis=over), 1.0)
    return (new - expected) / np.maximum(expected, NEGLIGIBLE)


def rent_gains(data: LandData, found: Equilibrium) -> Array:
    """What one more unit adds to the rents of its supplier's units in the zone (pi' through eq. B9)."""
    attributes, units = data.attributes, data.stock + found.new_units.sum(axis=2)
    winners = found.located / np.maximum(units, 1e-300)[..., None]
    added = winners @ attributes.of_agents + attributes.of_options
    in_zone = np.maximum((data.standing + found.new_units.sum(axis=2)).sum(axis=1), 1e-300)
    change = np.where(attributes.is_mean, (added - found.attributes[:, None]) / in_zone[:, None, None], added)
    return np.einsum("zuj,zum,zvm->zvj", found.new_units, winners @ attributes.tastes, change)


def _limits(data: LandData, layout: Layout, new: Array, located: Array, prices: Array) -> dict[str, Array]:
    """Every limit holds, no shadow price is negative, and only a tight limit has one."""
    rules, limits = data.regulations, layout.limits
    everything = (data.standing + new.sum(axis=2)).ravel()
    slack = list(rules.sign * (rules.limit - rules.weights @ everything))
    size = list(np.abs(rules.limit) + abs(rules.weights) @ everything)
    for quota in data.quotas:
        terms = [quota.on_new * new, 0.0 if quota.on_located is None else quota.on_located * located]
        slack.append(quota.limit - sum(map(np.sum, terms)))
        size.append(abs(quota.limit) + sum(np.abs(term).sum() for term in terms))
    relative = np.array(slack) / np.maximum(size, NEGLIGIBLE)
    price = data.lambda_ * prices * np.maximum(*limits.extreme_weights(layout.buildable, layout.bidding))
    return {
        "limits": np.where(limits.equality, relative, np.minimum(relative, 0)),
        "shadow prices": np.where(limits.equality, 0 * price, np.minimum(price, np.maximum(relative, 0))),
    }

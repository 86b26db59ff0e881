"""Each condition of equilibrium, in the user's units. Numbers of equations are Martínez and Henríquez's."""

import numpy as np
from scipy.special import log_expit

from rbsm_opt.land.check.answer import Answer
from rbsm_opt.land.check.structure import MarketStructure
from rbsm_opt.land.inputs.data import NEGLIGIBLE, Array, LandData


@np.errstate(all="ignore")
def residuals(data: LandData, answer: Answer) -> dict[str, float]:
    """The largest error in each condition."""
    market, units = MarketStructure(data), data.stock + answer.new_units.sum(axis=2)
    rents = answer.rents[..., None]
    if data.anticipation:
        rents = rents + data.anticipation * _rent_gains(data, answer, units)
    housed = answer.located.reshape(units.size, -1).sum(axis=0)
    return _largest(
        {
            **_auction(market, answer, units),
            "housed": (housed - data.counts) / np.where(data.counts > 0, data.counts, 1),
            "attributes": _attributes(data, answer, units),
            "supply": _supply(market, answer.new_units, rents, answer.shadow_prices),
            **_limits(market, answer.new_units, answer.located, answer.shadow_prices),
            "rent level": _rent_level(market, answer.rents, units),
        }
    )


@np.errstate(all="ignore")
def supply_residuals(data: LandData, new: Array, rents: Array, prices: Array) -> dict[str, float]:
    """The conditions of the supply problem (A1) alone."""
    market = MarketStructure(data)
    limits = _limits(market, new, np.zeros(data.allowed.shape), prices)
    return _largest({"supply": _supply(market, new, rents[..., None], prices), **limits})


def _largest(errors: dict[str, Array]) -> dict[str, float]:
    return {
        name: abs(float(np.maximum(e.max(initial=0.0), -e.min(initial=0.0)))) for name, e in errors.items()
    }


def _paid(market: MarketStructure, prices: Array) -> Array:
    """The shadow prices that are paid. What a limit without room weighs is absent, and pays nothing."""
    return np.where(market.closing & (prices == np.inf), 0.0, prices)


def _auction(market: MarketStructure, answer: Answer, units: Array) -> dict[str, Array]:
    """Eq. 2 and 5: a cluster wins with probability H phi exp(mu (B - r) + euler). These add up to 1."""
    data = market.data
    in_zone = answer.levels + np.log(data.counts) / data.mu + answer.attributes @ data.attributes.tastes.T
    surplus = data.bids + data.subsidies
    surplus += in_zone[:, None]
    surplus -= answer.rents[..., None] - np.euler_gamma / data.mu
    if market.limits.per_agent.nnz:
        surplus -= (_paid(market, answer.shadow_prices) @ market.limits.per_agent).reshape(surplus.shape)
    surplus *= data.mu
    if data.budget is not None:
        overspent = answer.rents[..., None] - data.subsidies - data.budget.limits
        surplus += log_expit(-overspent / data.budget.softness)
    chance = np.exp(surplus, out=surplus)
    chance[~market.bids] = 0.0
    empty = np.where(market.surplus, np.exp(data.mu * (data.reserves - answer.rents)), 1.0 - market.traded)
    total, size = chance.sum(axis=2) + empty, np.maximum(units, NEGLIGIBLE)
    chance *= (units / size)[..., None]
    chance -= answer.located / size[..., None]
    invented = np.append(answer.rents[~market.traded], answer.levels[data.counts == 0])
    return {
        "rents": np.append(total - 1, ~np.isnan(invented)),
        "location": chance,
        "vacancy": (answer.vacant - empty * units) / size,
    }


def _attributes(data: LandData, answer: Answer, units: Array) -> Array:
    """Eq. 21. An error counts against the attribute's largest value, or by its effect on a bid if more."""
    rules = data.attributes
    if not len(rules.names):
        return np.zeros(0)
    occupants, units = _residents(data, answer, units)
    totals, counted = _sums(data, occupants, units)
    in_zone, nearest, neighbours = units.sum(axis=1), np.zeros(totals.shape), np.ones(len(rules.names))
    for m, reach in enumerate(rules.reaches):
        if reach is not None:  # weights are taken relative to the nearest zone's, so as not to underflow
            weights = np.where(reach.travel < np.inf, reach.decay * reach.travel, np.inf)
            nearest[:, m] = np.nan_to_num(weights.min(axis=1), posinf=0.0)
            weights = np.exp(nearest[:, [m]] - weights, out=weights)
            totals[:, m], counted[:, m] = weights @ totals[:, m], weights @ counted[:, m]
            neighbours[m] = (weights.sum(axis=1) * np.exp(-nearest[:, m])).max() or 1.0
    nearest *= ~rules.is_mean
    values = np.where(rules.is_mean, np.where(counted > 0, totals / counted, rules.typical), totals)
    values = np.where(rules.is_log, np.log(values) - nearest, values * np.exp(-nearest))
    traits = np.vstack([rules.of_agents[occupants.any(axis=0)], rules.of_options[units > 0]])
    largest = np.abs(traits).max(axis=0, initial=0.0)[: len(rules.names)]
    size = np.where(largest > 0, largest, 1.0) * np.where(rules.is_mean, 1.0, in_zone.max() * neighbours)
    size[rules.is_log] = 1.0
    effect = data.mu * np.abs(rules.tastes[data.counts > 0]).max(axis=0)
    faint = (counted > 0) & (counted < 1e-120 * in_zone[:, None])  # too few to average in floating point
    reached = np.array([reach is not None for reach in rules.reaches]) | (in_zone[:, None] > NEGLIGIBLE)
    idle = (values == -np.inf) & (answer.located.sum(axis=(1, 2)) == 0)[
        :, None
    ]  # nobody bids on this logarithm
    return ((answer.attributes - values) * np.maximum(1 / size, effect))[reached & ~faint & ~idle]


def _residents(data: LandData, answer: Answer, units: Array) -> tuple[Array, Array]:
    """Agents [zone, agent] and units [zone, type], with the stayers."""
    occupants = np.ones(len(data.types)) @ answer.located
    if data.stayers is None:
        return occupants, units
    return occupants + data.stayers.sum(axis=1), units + data.stayers.sum(axis=2)


def _sums(data: LandData, occupants: Array, units: Array) -> list[Array]:
    """Each attribute's total, and the count that a mean divides it by, [zone, attribute]."""
    rules = data.attributes
    return np.hsplit(occupants @ rules.of_agents + np.einsum("zv,zvk->zk", units, rules.of_options), 2)


def _supply(market: MarketStructure, new: Array, rents: Array, prices: Array) -> Array:
    """Eq. 8: each supplier builds what pays, or spreads its share by a logit of net profits."""
    data = market.data
    if not market.offers.any():
        return new / data.counts.sum()
    scale, scope_zone, scope_type = data.economies
    saved = scale * new + scope_zone * (new.sum(axis=1, keepdims=True) - new)
    saved += scope_type * (new.sum(axis=0) - new)
    profit = rents - data.costs + data.construction_subsidies + (1 + data.anticipation) * saved
    profit -= (_paid(market, prices) @ market.limits.per_unit).reshape(new.shape)
    profit = np.where(market.offers, data.lambda_ * profit + np.log(data.sizes)[..., None], -np.inf)
    if data.free_entry:
        return (new - np.exp(profit)) / np.maximum(np.exp(profit), NEGLIGIBLE)
    profit += _submarket_constants(market, new, profit)[..., None]
    over = None if data.shares is None else (0, 1)
    odds = np.where(market.offers, np.exp(profit - profit.max(axis=over)), 0.0)
    totals = new.sum() * (1.0 if data.shares is None else data.shares)
    expected = totals * odds / np.maximum(odds.sum(axis=over), 1.0)
    lacking = (market.new_total - new.sum()) / data.counts.sum()
    return np.append((new - expected) / np.maximum(expected, NEGLIGIBLE), lacking)


def _submarket_constants(market: MarketStructure, new: Array, profit: Array) -> Array:
    """A submarket has its own rho, beside each supplier's: that which fits its building, [zone, type]."""
    seen, parts = market.offers & (new > NEGLIGIBLE) & np.isfinite(new + profit), market.submarket_of_option
    zone, kind, supplier = np.nonzero(seen)
    own = np.eye(len(market.lack))[parts]
    by_supplier = np.eye(new.shape[2])[supplier] * (market.data.shares is not None)
    fit = np.linalg.lstsq(np.hstack([own[zone, kind], by_supplier]), np.log(new[seen]) - profit[seen], None)[
        0
    ]
    return own @ fit[: len(market.lack)]


def _rent_gains(data: LandData, answer: Answer, units: Array) -> Array:
    """What one more unit adds to the rents of its supplier's units in the zone (pi' through eq. B9)."""
    rules = data.attributes
    winners = answer.located / np.maximum(units, 1e-300)[..., None]
    added, joined = np.dsplit(winners @ rules.of_agents + rules.of_options, 2)
    counted = _sums(data, *_residents(data, answer, units))[1][:, None]
    values = np.where(rules.is_log, np.exp(answer.attributes), answer.attributes)[:, None]
    change = np.where(rules.is_mean, np.where(counted > 0, (added - joined * values) / counted, 0.0), added)
    change = np.where(rules.is_log, change / np.maximum(values, 1e-300), change)
    return np.einsum("zuj,zum,zvm->zvj", answer.new_units, winners @ rules.tastes, change)


def _limits(market: MarketStructure, new: Array, located: Array, prices: Array) -> dict[str, Array]:
    """Every limit holds, no shadow price is negative, and only a tight limit has one.

    The price is infinite where the limit leaves no room for something that would be there without it.
    """
    limits, new, located = market.limits, new.ravel(), located.ravel()
    slack = limits.room - limits.per_unit @ new - limits.per_agent @ located
    size = limits.size + abs(limits.per_unit) @ new + abs(limits.per_agent) @ located
    slack /= np.maximum(size, NEGLIGIBLE)
    weight = np.maximum(*(limits.heaviest(sign, market.offers, market.bids) for sign in (1, -1)))
    paid = _paid(market, prices)
    price = market.data.lambda_ * paid * np.where(weight > 0, weight, 1.0)
    errors = np.where(limits.equality, 0 * price, np.minimum(price, np.maximum(slack, 0)))
    return {
        "limits": np.where(limits.equality, slack, np.minimum(slack, 0)),
        "shadow prices": errors + 0 * paid + (market.must_close & (prices != np.inf)),
    }


def _rent_level(market: MarketStructure, rents: Array, units: Array) -> Array:
    """Eq. 14 and 15: the mean rent, or one option's, is as its rule says. Without a rule the mean is 0."""
    errors = []
    for options, rule in market.rent_levels():
        total, rent = units[options].sum(), 0.0 if rule is None else rule.rent
        if rule is not None and rule.supply_curve is not None:
            at_units, elasticity = rule.supply_curve
            rent *= (total / at_units) ** (1 / elasticity)
        if rule is not None and rule.option is not None:
            errors.append(rents[rule.option] - rent)
        else:
            errors.append((rents[options] - rent) @ units[options] / total)
    return market.data.mu * np.array(errors)

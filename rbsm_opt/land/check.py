"""The conditions of equilibrium once more, from the input as read and the answer alone.

Nothing here comes from the solvers' side, so that an error on either side shows as a residual. Even who may
bid where, what can be built and which submarkets there are is worked out anew. A built-in mechanism states
its own part a second time, in its `check` or in hooks that no solver calls. A user's is evaluated at the
answer.

Each residual is relative: a share of a count, or money times mu or lambda. Numbers of equations are those of
Martínez and Henríquez.
"""

import numpy as np
from scipy import sparse

from rbsm_opt.land.city import City
from rbsm_opt.land.data import NEGLIGIBLE, Array, LandData, Mask, Positions, RentLevel
from rbsm_opt.land.mechanisms.base import Restated, restated

TOLERANCE = 1e-8
ROUNDING = 1e-10  # two totals that differ by less than this part of them are equal


class Restrictions:
    """Regulations, then quotas: `per_unit @ S + per_agent @ N <= room`. A minimum has its signs turned."""

    def __init__(self, data: LandData) -> None:
        rules, quotas = data.regulations, data.quotas
        standing = (data.stock if data.stayers is None else data.stock + data.stayers.sum(axis=2)).ravel()
        signed = sparse.diags_array(rules.sign) @ rules.weights
        by_supplier = sparse.kron(signed, np.ones((1, len(data.suppliers))), format="csr")
        nobody = sparse.csr_array((len(rules.limit), data.allowed.size))
        self.per_unit = sparse.vstack([by_supplier, *(quota.per_unit for quota in quotas)], format="csr")
        self.per_agent = sparse.vstack([nobody, *(quota.per_agent for quota in quotas)], format="csr")
        at_risk = np.zeros((1, standing.size)) if data.at_risk is None else data.at_risk.reshape(1, -1)
        freed = [sparse.csr_array(quota.per_stock * at_risk) for quota in quotas]
        self.per_gone = -sparse.vstack([signed * at_risk, *freed], format="csr")
        bounds = np.append(rules.sign * rules.limit, [quota.limit for quota in quotas])
        self.room = bounds - np.append(signed @ standing, np.zeros(len(quotas)))
        self.size = np.abs(bounds) + np.append(abs(signed) @ standing, np.zeros(len(quotas)))
        self.full = np.abs(self.room) <= ROUNDING * np.abs(bounds)
        self.equality = np.array([False] * len(rules.limit) + [quota.equality for quota in quotas], bool)

    def heaviest(self, sign: int, offers: Mask, bids: Mask) -> Array:
        """Each limit's largest weight of this sign on these offers and bids, or 0."""
        largest = np.zeros(len(self.room))
        anywhere = np.ones(self.per_gone.shape[1])
        for weights, cells in (self.per_unit, offers), (self.per_agent, bids), (self.per_gone, anywhere):
            rows = np.arange(len(largest)).repeat(np.diff(weights.indptr))
            np.maximum.at(largest, rows, sign * weights.data * cells.ravel()[weights.indices])
        return largest


class MarketStructure:
    """The masks and submarkets that the conditions refer to."""

    def __init__(self, data: LandData) -> None:
        self.data, self.limits = data, Restrictions(data)
        may_bid = data.allowed & (data.counts > 0)
        in_business = np.ones(len(data.suppliers), bool) if data.shares is None else data.shares > 0
        wanted = np.any(may_bid, axis=2, keepdims=True) & in_business & (data.sizes > 0)[..., None]
        self.closing, offers, bids = _without_room(self.limits, wanted, may_bid)

        # A submarket builds what it lacks, or under free entry what pays.
        # Options that then stay unbuilt no longer link their bidders.
        has_bidders = np.any(bids, axis=2)
        stocked = has_bidders & (data.stock > 0)
        agents, options, lack = _submarkets(data, bids, stocked | has_bidders & offers.any(axis=2))
        self.short = (lack[agents] > 0) & (not data.free_entry)  # [agent]
        self.offers = offers & (has_bidders if data.free_entry else lack[options] > 0)[..., None]
        self.new_total = float(lack[lack > 0].sum())
        self.traded = stocked | self.offers.any(axis=2)
        self.bids = bids & self.traded[..., None]
        if not data.free_entry and (lack[:-1] <= 0).any():
            agents, options, lack = _submarkets(data, bids, self.traded)
            wanted = wanted & np.any(may_bid[..., self.short], axis=2, keepdims=True)
        self.submarket_of_agent, self.submarket_of_option, self.lack = agents, options, lack
        self.surplus = self.traded & (data.free_entry | (lack[options] < 0))  # units may stay empty
        self.must_close = self.closing & (self.limits.heaviest(1, wanted, may_bid) > 0)

    def with_free_constant(self) -> Positions:
        """The submarkets whose rents no reserve rent, free entry, migration or demolition fixes."""
        responding = self.offers.any(axis=2) | (False if self.data.at_risk is None else self.data.at_risk)
        mobile = self.submarket_of_agent[[] if self.data.mobile is None else self.data.mobile]
        supplied = np.append(self.submarket_of_option[responding], mobile)
        balanced = np.setdiff1d(np.flatnonzero(self.lack[:-1] == 0), supplied)
        return np.union1d(self.submarket_of_agent[self.short], balanced)


def _without_room(limits: Restrictions, offers: Mask, bids: Mask) -> tuple[Mask, Mask, Mask]:
    """A full limit that nothing can relieve rules out all that it weighs. Returns those, and what is left."""
    closing = np.zeros(len(limits.room), bool)
    while limits.full.any():
        weighs, relieved = (limits.heaviest(sign, offers, bids) > 0 for sign in (1, -1))
        closes = limits.full & weighs & ~relieved & (abs(limits.per_gone).sum(axis=1) == 0)
        if not closes.any():
            break
        closing |= closes
        offers = offers & (closes @ abs(limits.per_unit) == 0).reshape(offers.shape)
        bids = bids & (closes @ abs(limits.per_agent) == 0).reshape(bids.shape)
    return closing, offers, bids


def _submarkets(data: LandData, bids: Mask, options: Mask) -> tuple[Positions, Positions, Array]:
    """Follow bids from each cluster to options and back, until nobody new is reached.

    Returns each agent's and each option's submarket, and each submarket's agents less its stock. Empty
    clusters and other options are in the last submarket, which lacks nothing.
    """
    of_agent, of_option = np.full(len(data.counts), -1), np.full(options.shape, -1)
    lack: list[float] = []
    while (left := (of_agent < 0) & (data.counts > 0)).any():
        agents = reached = np.arange(len(left)) == left.argmax()
        places = np.zeros(options.shape, bool)
        while reached.any():
            places |= options & bids[..., reached].any(axis=2)
            reached = bids[places].any(axis=0) & ~agents
            agents = agents | reached
            if (agents >= left).all():  # everyone is reached, so the rest of the options are theirs
                places = options & (of_option < 0)
                break
        of_agent[agents], of_option[places] = len(lack), len(lack)
        demand, stock = data.counts[agents].sum(), data.stock[places].sum()
        lack.append(0.0 if abs(demand - stock) <= ROUNDING * demand else demand - stock)
    return of_agent, of_option, np.array([*lack, 0.0])


def failures(errors: dict[str, float], tol: float | None = None) -> dict[str, float]:
    """The residuals that are too large. NaN is a failure."""
    return {name: value for name, value in errors.items() if not value <= (tol or TOLERANCE)}


@np.errstate(all="ignore")
def residuals(city: City) -> dict[str, float]:
    """The largest error in each condition."""
    data, new, prices = city.data, city.new_units, city.shadow_prices
    market, units = MarketStructure(data), city.kept + new.sum(axis=2)
    parts = [restated(one, city) for one in data.mechanisms]
    housed = city.located.reshape(units.size, -1).sum(axis=0)
    counts = data.counts * np.exp(sum(part.growth for part in parts))
    errors = _auction(market, city, counts, units, parts)
    errors["housed"] = (housed - counts) / np.where(counts > 0, counts, 1)
    errors |= {name: values for part in parts for name, values in part.errors.items()}
    errors["supply"] = _supply(market, new, city.rents[..., None] - sum(part.cost for part in parts), prices)
    errors |= _limits(market, new, data.stock - city.kept, city.located, prices)
    return _largest(errors | {"rent level": _rent_level(market, city.rents, units)})


@np.errstate(all="ignore")
def supply_residuals(data: LandData, new: Array, rents: Array, prices: Array) -> dict[str, float]:
    """The conditions of the supply problem (A1) alone."""
    market = MarketStructure(data)
    limits = _limits(market, new, 0 * data.stock, np.zeros(data.allowed.shape), prices)
    return _largest({"supply": _supply(market, new, rents[..., None], prices), **limits})


def _largest(errors: dict[str, Array]) -> dict[str, float]:
    return {name: float(np.abs(values).max(initial=0.0)) for name, values in errors.items()}


def _paid(market: MarketStructure, prices: Array) -> Array:
    """The shadow prices that are paid. What a limit without room weighs is absent, and pays nothing."""
    return np.where(market.closing & (prices == np.inf), 0.0, prices)


def _auction(
    market: MarketStructure, city: City, counts: Array, units: Array, parts: list[Restated]
) -> dict[str, Array]:
    """Eq. 2 and 5: a cluster wins with probability H exp(mu (B - r) + euler). These add up to 1."""
    data = market.data
    surplus = data.bids + data.subsidies
    surplus += city.levels + np.log(counts) / data.mu + sum(part.bid for part in parts)
    surplus -= city.rents[..., None] - np.euler_gamma / data.mu
    if market.limits.per_agent.nnz:
        surplus -= (_paid(market, city.shadow_prices) @ market.limits.per_agent).reshape(surplus.shape)
    surplus *= data.mu
    chance = np.exp(surplus, out=surplus)
    chance[~market.bids] = 0.0
    empty = np.where(market.surplus, sum(part.empty for part in parts), 1.0 - market.traded)
    total, size = chance.sum(axis=2) + empty, np.maximum(units, NEGLIGIBLE)
    chance *= (units / size)[..., None]
    chance -= city.located / size[..., None]
    invented = np.append(city.rents[~market.traded], city.levels[data.counts == 0])
    return {
        "rents": np.append(total - 1, ~np.isnan(invented)),
        "location": chance,
        "vacancy": (city.vacant - empty * units) / size,
    }


def _supply(market: MarketStructure, new: Array, rents: Array, prices: Array) -> Array:
    """Eq. 8: each supplier builds what pays, or spreads its share by a logit of net profits."""
    data = market.data
    if not market.offers.any():
        return new / data.counts.sum()
    profit = rents - data.costs + data.construction_subsidies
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
    design = np.hstack([own[zone, kind], by_supplier])
    return own @ np.linalg.lstsq(design, np.log(new[seen]) - profit[seen])[0][: len(market.lack)]


def _limits(
    market: MarketStructure, new: Array, gone: Array, located: Array, prices: Array
) -> dict[str, Array]:
    """Every limit holds, no shadow price is negative, and only a tight limit has one.

    The price is infinite where the limit leaves no room for something that would be there without it.
    """
    limits, new, located = market.limits, new.ravel(), located.ravel()
    slack = limits.room - limits.per_unit @ new - limits.per_gone @ gone.ravel() - limits.per_agent @ located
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
    errors, rules = [], market.data.rent_levels
    general = [rule for rule in rules if rule.option is None and rule.agent is None]
    for part in market.with_free_constant():
        agents, options = market.submarket_of_agent == part, market.submarket_of_option == part
        own = [rule for rule in rules if rule.option and options[rule.option]]
        own += [rule for rule in rules if rule.agent is not None and agents[rule.agent]]
        total = units[options].sum()
        for rule in own or general or [RentLevel(0.0)]:
            at_units, elasticity = rule.supply_curve or (total, 1.0)
            gaps = rents - rule.rent * (total / at_units) ** (1 / elasticity)
            errors.append(gaps[rule.option] if rule.option else gaps[options] @ units[options] / total)
    return market.data.mu * np.array(errors)

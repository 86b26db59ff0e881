"""The equilibrium as a square system: (19) of Martínez and Henríquez, reduced to its few unknowns.

    B[h, v, i] = level[h] + bids + subsidy + taste[h] . attributes[i] + terms - sum_k gamma[k] a[k, h, v, i]
    S[v, i, j] = size exp(lambda (r[v, i] - cost[v, i, j] - terms - sum_k gamma[k] a[k, v, i] - rho[j]))
    U = kept + sum_j S,         N = U P,        with r and P from the auction

| Unknown      | Its condition                                                                    |
| ------------ | -------------------------------------------------------------------------------- |
| level[h]     | Everyone is housed: sum N[h] = H[h] (eq. 11)                                     |
| rho[j]       | Each supplier builds its share of what is lacking (eq. A5). Not under free entry |
| gamma[k]     | The limit holds, and has a price only if it is tight                             |
| gap[v, i]    | The rent is within its cap, and bids lose a gap only if it is at the cap         |
| attributes   | They are those that the occupants bring about (eq. 21)                           |
| terms        | They are what the mechanisms make of the city                                    |
| nests        | They are the logarithms of the clusters' shares, to which attachment answers     |

Where rents have a free constant, one balance follows from the others. One cluster's level, the anchor's, is
then set to 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land.arithmetic import TINY, constant, joined, only, quietly, with_axis
from rbsm_opt.land.auction import Auction, auction
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.mechanisms.neighbours import Mix, neighbourhood_values
from rbsm_opt.land.mechanisms.rising_costs import surcharges
from rbsm_opt.land.submarkets import RentGroup

ACCEPTED = 4e-9  # the error at which a solver's point goes on to the check, whose tolerance is 1e-8

Kind = TypeVar("Kind")
OF_ZONES = ("attributes", "terms", "zone_prices", "cap_gaps")
OF_CITY = ("levels", "rho", "joint_prices")


@dataclass(frozen=True, eq=False)
class Point:
    """The nests' unknowns, each zone's, then the city's. Residuals come in the same shape."""

    nests: Array  # [nest, agent]
    attributes: Array  # [zone, attribute]
    terms: Array  # [zone, unknown of `Terms`]
    zone_prices: Array  # [zone, slot]: gamma
    cap_gaps: Array  # [zone, slot of `ScaledCaps`]
    levels: Array  # [agent]
    rho: Array  # [supplier group]
    joint_prices: Array  # [joint limit]

    @classmethod
    def zeros(cls, economy: Economy) -> Self:
        n_zones = len(economy.stock)
        return cls(
            nests=np.zeros(economy.nests.strengths.shape if economy.nests else (0, 0)),
            attributes=np.zeros((n_zones, economy.tastes.shape[1])),
            terms=np.zeros((n_zones, economy.terms.width)),
            zone_prices=np.zeros(economy.zone_limits.room.shape),
            cap_gaps=np.zeros((n_zones, len(economy.caps.types) if economy.caps else 0)),
            levels=np.zeros(len(economy.counts)),
            rho=np.zeros(len(economy.totals)),
            joint_prices=np.zeros(len(economy.joint_limits.room)),
        )

    def vector(self) -> Array:
        """Zone by zone, then the city's unknowns: the order that makes the Jacobian an arrow."""
        zones = joined([getattr(self, name) for name in OF_ZONES], axis=1)
        return joined([self.nests.reshape(-1), zones.reshape(-1), *(getattr(self, name) for name in OF_CITY)])

    def like(self, vector: Array) -> Self:
        """The point of this shape with these values."""
        n_zones, width = len(self.attributes), sum(getattr(self, name).shape[1] for name in OF_ZONES)
        head, body = self.nests.size, self.nests.size + n_zones * width
        zones, city = vector[head:body].reshape(n_zones, width), vector[body:]
        parts = {"nests": vector[:head].reshape(self.nests.shape) if head else self.nests}
        for names, values in ((OF_ZONES, zones), (OF_CITY, city)):
            first = 0
            for name in names:
                parts[name] = values[..., first : (first := first + getattr(self, name).shape[-1])]
        return type(self)(**parts)


def inequalities(economy: Economy) -> Mask:
    """Which entries of `Point.vector` cannot be negative: the shadow prices of limits, and caps' gaps."""
    zone, joint = ~economy.zone_limits.equality, ~economy.joint_limits.equality
    zeros = Point.zeros(economy)
    return replace(zeros, zone_prices=zone, cap_gaps=zeros.cap_gaps + 1, joint_prices=joint).vector() > 0


def bid_rises(economy: Economy, point: Point) -> list[Array]:
    """What the unknowns add to the scaled bids, in parts that broadcast to [zone, type, agent]."""
    parts = [point.levels + neighbourhood_values(point.attributes, economy.tastes)]
    if economy.terms.of_bids.size:
        parts.append(economy.terms.on_bids(point.terms))
    if economy.nests:
        parts += [with_axis(term, 1 - axis) for axis, term in economy.nests.on_bids(point.nests).items()]
    if (limits := economy.joint_limits).weighs_agents:  # prices are scaled like profits
        paid = limits.charges(point.joint_prices / economy.ratio, limits.per_agent)
        parts.append(-paid.reshape(economy.bids.shape))
    if economy.caps:
        parts.append(-with_axis(economy.caps.on_options(point.cap_gaps), 2))
    return parts


def scaled_bids(economy: Economy, point: Point) -> Array:
    """mu B + ln H, [zone, type, agent]; -inf where barred."""
    return economy.bids + sum(bid_rises(economy, point), np.log(economy.counts))


def supply_charges(economy: Economy, point: Point) -> Array:
    """[zone, type, supplier]."""
    zone, joint = economy.zone_limits, economy.joint_limits
    charge = zone.charges(point.zone_prices, zone.per_unit)
    if len(point.joint_prices):
        charge = charge + joint.charges(point.joint_prices, joint.per_unit)
    return charge.reshape(*economy.stock.shape, len(economy.directions))


def charges(economy: Economy, point: Point) -> Array:
    """All that the unknowns take from profits at given rents: shadow prices, rho and terms of costs."""
    charge = economy.members @ point.rho
    if economy.terms.of_costs.size:
        charge = charge + economy.terms.on_costs(point.terms)
    return supply_charges(economy, point) + economy.for_builders(charge)


def profits_at(economy: Economy, point: Point, rents: Array) -> Array:
    """ln S at constant costs, [zone, type, supplier], with -inf for nothing. Any demolition comes last."""
    earned = with_axis(economy.ratio * rents, 2)
    profits = earned - economy.costs
    if economy.clearance:
        profits = joined([profits, economy.clearance.worth[..., None] - earned], axis=2)
    return profits - charges(economy, point)


def excess_output(economy: Economy, log_new: Array) -> Array:
    """ln of each supplier group's output over its share: what rho must rise by."""
    if not economy.totals.size:
        return economy.totals
    by_supplier = constant(log_new).reshape(-1, log_new.shape[2]).max(axis=0)
    largest = np.where(economy.members > 0, by_supplier[:, None], -np.inf).max(axis=0)
    outputs = np.exp(log_new - economy.members @ largest).sum(axis=(0, 1)) @ economy.members
    return np.log(outputs) + (largest - np.log(economy.totals))


def quantity(method: Callable[[Any], Kind]) -> cached_property[Kind]:
    """A state's property that is worked out once, and may be inf or nan at a wild point."""
    return cached_property(quietly(method))


class State:
    """Every quantity that follows from a point, and how far the point is from an equilibrium.

    autograd can trace all of it, from the point and from the economy's bids, costs and limits.
    """

    @quietly
    def __init__(self, economy: Economy, point: Point, bidding: Auction | None = None) -> None:
        self.economy, self.point = economy, point
        self.auction = bidding or auction(scaled_bids(economy, point), economy.reserve, economy.cutoffs)
        self.winners, self.rents, self.spill = self.auction.winners, self.auction.rents, economy.spill

    def given(self, **quantities: Any) -> Self:
        """The state in which these quantities are as given, and the rest follow from them."""
        state = type(self)(self.economy, self.point, self.auction)
        vars(state).update(quantities)
        return state

    @property
    def city(self) -> City:
        """In the user's units. It is not kept, since a cycle of references would hold on to large arrays."""
        return _CityAt(self)

    @quantity
    def profits(self) -> Array:
        return profits_at(self.economy, self.point, self.rents)

    @quantity
    def log_new(self) -> Array:
        logs = self.profits[..., :-1] if self.economy.clearance else self.profits
        slopes = self.economy.cost_slopes
        return logs if slopes is None else logs - surcharges(slopes, logs)

    @quantity
    def new(self) -> Array:
        return np.exp(self.log_new)

    @quantity
    def fate(self) -> tuple[Any, Any]:
        """The shares of the stock that are kept and gone."""
        return self.economy.clearance.shares(self.profits[..., -1]) if self.economy.clearance else (1.0, 0.0)

    @cached_property
    def kept(self) -> Array:
        return self.fate[0] * self.economy.stock

    @cached_property
    def flows(self) -> Array:
        """Like `profits`: the units that are built, and any that are pulled down."""
        if not self.economy.clearance:
            return self.new
        return joined([self.new, with_axis(self.fate[1] * self.economy.stock, 2)], axis=2)

    @cached_property
    def units(self) -> Array:
        return self.kept + self.new.sum(axis=2)

    @quantity
    def counts(self) -> Array:
        """[agent], after any migration."""
        if self.economy.data.mobile is None:
            return self.economy.counts
        return np.exp(self.economy.mobility.growth(self.point.levels)) * self.economy.counts

    @cached_property
    def nested(self) -> Array:
        """The residents of each nest, [nest, agent]."""
        nests: Any = self.economy.nests
        located = {n: anp.einsum(f"zv,zvh->{'zv'[n]}h", self.units, self.winners) for n in nests.members}
        return nests.totals(located) + (nests.stayers + TINY)

    def mean_of(self, traits: Array) -> Array:
        """The winners' expected `traits` [agent, n], as [zone, type, n]."""
        return (self.winners.reshape(-1, len(traits)) @ traits).reshape(*self.rents.shape, traits.shape[1])

    @cached_property
    def traits(self) -> Array:
        """What each option's occupant adds to the attributes' sums, [zone, type, sum]."""
        return self.mean_of(self.economy.neighbourhoods.of_agents)

    @quantity
    def housed(self) -> Array:
        """[agent]."""
        return self.units.reshape(-1) @ self.winners.reshape(self.units.size, -1) + TINY

    @quantity
    def mix(self) -> Mix:
        return Mix(self.economy.neighbourhoods, self.kept, self.traits, self.log_new, self.spill)

    @cached_property
    def rent_gaps(self) -> list[Array]:
        """For each rent group, the b3 in money that would meet its rule."""
        economy = self.economy
        rents, units = economy.rents(self.rents), economy.scaling.unit * self.units
        return [group.gap(rents, units) for group in economy.rent_groups]

    @cached_property
    def excess_rents(self) -> Array:
        """How far rents lie above each group's rule, scaled like them."""
        return -self.economy.data.mu * anp.array(self.rent_gaps)

    # The residual that goes with each of a point's fields. For a shadow price it is the limit's slack.

    @quietly
    def condition(self, unknown: str) -> Array:
        value = getattr(self.point, unknown)
        return getattr(self, f"_of_{unknown}")() if value.size else value

    def _of_nests(self) -> Array:
        if self.economy.nests is None or self.economy.holds_nests:
            return 0 * self.point.nests
        return self.economy.nests.shortfall(self.point.nests, self.nested, self.counts)

    def _of_attributes(self) -> Array:
        return self.point.attributes - self.economy.after_inertia(self.mix.attributes, self.economy.lagged[0])

    def _of_terms(self) -> Array:
        economy = self.economy
        if economy.holds_terms:
            return self.point.terms - (economy.lagged[1] if economy.inertia == 1 else economy.given_terms)
        return self.point.terms - economy.after_inertia(economy.terms.values(self.city), economy.lagged[1])

    def _of_zone_prices(self) -> Array:
        return self.economy.zone_limits.slack(self.flows)

    def _of_cap_gaps(self) -> Array:
        assert self.economy.caps is not None
        return self.economy.caps.slack(self.rents)

    def _of_levels(self) -> Array:
        """Eq. 11 in logarithms. Adding the anchor's level keeps the system square, and forces it to 0."""
        economy = self.economy
        excess = np.log(self.housed / self.counts) + (economy.anchor >= 0) * self.point.levels[economy.anchor]
        return excess + economy.rent_members @ self.excess_rents if economy.holds_rents else excess

    def _of_rho(self) -> Array:
        return excess_output(self.economy, self.log_new)

    def _of_joint_prices(self) -> Array:
        limits = self.economy.joint_limits
        if limits.weighs_agents:
            return limits.slack(self.flows, self.winners * with_axis(self.units, 2))
        return limits.slack(self.flows)

    @cached_property
    def residuals(self) -> Point:
        return Point(*map(self.condition, ("nests", *OF_ZONES, *OF_CITY)))

    @cached_property
    def brought_about(self) -> Point:
        """The point with the attributes and terms that these quantities bring about, after any inertia."""
        point, condition = self.point, self.condition
        attributes, terms = point.attributes - condition("attributes"), point.terms - condition("terms")
        return replace(point, attributes=attributes, terms=terms)

    @cached_property
    def error(self) -> float:
        """The largest residual, with min(gamma, slack) for an inequality."""
        residuals = self.residuals.vector()
        errors = np.where(inequalities(self.economy), np.minimum(self.point.vector(), residuals), residuals)
        return float(np.abs(errors).max()) if np.isfinite(residuals).all() else np.inf

    def moved(self, **unknowns: Array) -> Self:
        """The state with other values of unknowns that do not enter the bids."""
        return type(self)(self.economy, replace(self.point, **unknowns), self.auction)

    def balanced(self) -> Self:
        """The state in which rho makes suppliers build their shares exactly (eq. A5)."""
        return self.moved(rho=self.point.rho + self.condition("rho"))

    def relaxed(self, steps: int) -> Self:
        """The state after some steps of the nests' shares towards those that the other unknowns imply."""
        state, nests = self, self.economy.nests
        for _ in range(steps):
            if nests:
                shares = nests.relaxed(state.point.nests, state.condition("nests"))
                state = type(self)(self.economy, replace(self.point, nests=shares))
        return state

    def completed(self) -> Self:
        """The state with the attributes of zones without a market, which a Pyomo model leaves out."""
        has_market = np.any(self.economy.layout.active, axis=1, keepdims=True)
        shortfall = np.where(has_market, 0.0, self.condition("attributes"))
        return self.moved(attributes=self.point.attributes - shortfall)

    def answer(self) -> City:
        """The city in plain arrays, for the check. A cap with slack loses the trace of a gap."""
        city, gaps = self.city, self.point.cap_gaps
        if self.economy.caps:
            city.cap_gaps = self.moved(cap_gaps=np.where(np.abs(gaps) <= ACCEPTED, 0.0, gaps)).city.cap_gaps
        return City(*(getattr(city, field.name) for field in fields(City)))


class _CityAt(City):
    """A state in the user's units, with absolute rents. Only what is read is worked out."""

    def __init__(self, state: State) -> None:
        self.state, self.economy, self.data = state, state.economy, state.economy.data
        self._unit, self._layout = state.economy.scaling.unit, state.economy.layout
        self.has_rent = self._layout.active

    def _for_all_clusters(self, values: Array, absent: float) -> Array:
        """The last axis, with the empty clusters put back."""
        live = self.data.counts > 0
        if live.all():
            return values
        padded = joined([np.full((*values.shape[:-1], 1), absent), values], axis=-1)
        return padded[..., np.cumsum(live) * live]

    @cached_property
    def _b3(self) -> list[tuple[RentGroup, Array]]:
        pairs = zip(self.economy.rent_groups, self.state.rent_gaps, strict=True)
        return [(group, gap) for group, gap in pairs if group.neutral]

    @cached_property
    def winners(self) -> Array:
        return only(self._layout.may_bid, self._for_all_clusters(self.state.winners, 0.0))

    @cached_property
    def kept(self) -> Array:
        return self.state.fate[0] * self.data.stock

    @cached_property
    def units(self) -> Array:
        return self.kept + self.new

    @cached_property
    def counts(self) -> Array:
        if self.data.mobile is None:
            return self.data.counts
        return self._for_all_clusters(self._unit * self.state.counts, 0.0)

    @cached_property
    def located(self) -> Array:  # type: ignore[override]
        return only(self._layout.may_bid, self.winners * with_axis(self.units, 2))

    @cached_property
    def log_new(self) -> Array:
        return self.state.log_new + np.log(self._unit)

    @cached_property
    def new_units(self) -> Array:  # type: ignore[override]
        return only(self._layout.buildable, self._unit * self.state.new)

    @cached_property
    def vacant(self) -> Array:  # type: ignore[override]
        idle, reserve = self.data.stock * ~self._layout.active, self.economy.reserve
        if reserve is None:
            return idle
        may_be_empty = self._layout.has_vacancies
        rates = np.exp(only(may_be_empty, reserve) - only(may_be_empty, self.state.rents))
        return idle + only(may_be_empty, self.units * rates)

    @cached_property
    def rent(self) -> Array:
        rents = self.economy.rents(self.state.rents)
        return only(self._layout.active, sum((b3 * group.options for group, b3 in self._b3), rents))

    @cached_property
    def rents(self) -> Array:  # type: ignore[override]
        return anp.where(self._layout.active, self.rent, np.nan)

    @cached_property
    def levels(self) -> Array:  # type: ignore[override]
        levels = self._for_all_clusters(self.economy.levels(self.state.point.levels), np.nan)
        return sum((b3 * group.agents for group, b3 in self._b3), levels)

    @cached_property
    def attributes(self) -> Array:  # type: ignore[override]
        return self.economy.attributes(self.state.point.attributes)

    @cached_property
    def cap_gaps(self) -> Any:
        caps = self.economy.caps
        return caps.on_options(self.state.point.cap_gaps) / self.data.mu if caps else 0.0

    @cached_property
    def shadow_prices(self) -> Array:  # type: ignore[override]
        """A limit with slack loses the trace of a price that IPOPT leaves on it."""
        state, economy = self.state, self.economy
        prices = np.where(self._layout.closing, np.inf, 0.0)
        for limits, unknown in (economy.zone_limits, "zone_prices"), (economy.joint_limits, "joint_prices"):
            gamma, slack, used = getattr(state.point, unknown), state.condition(unknown), limits.limits >= 0
            trace = (gamma < 1e-8) & (gamma <= np.maximum(slack, 1e-11)) & ~limits.equality
            prices[limits.limits[used]] = np.where(trace, 0.0, gamma)[used]
        return _shared_among_twins(self.data, prices / self.data.lambda_ / economy.scaling.heaviest)


def _shared_among_twins(data: LandData, prices: Array) -> Array:
    """Only the sum of the prices of identical regulations is determined. Each gets an equal part."""
    rules, n = data.regulations, len(data.regulations.limit)
    marks = rules.weights @ np.random.default_rng(0).uniform(1, 2, data.stock.size)  # these tell rows apart
    twins = np.unique(rules.sign * [marks, rules.limit], axis=1, return_inverse=True)[1].ravel()
    return np.append((np.bincount(twins, prices[:n]) / np.bincount(twins))[twins], prices[n:])

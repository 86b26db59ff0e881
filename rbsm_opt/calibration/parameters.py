"""What is estimated, where it stands in one vector, and how it converts to the user's units.

Terms are centred and divided by their range, so that one unit of any parameter is about one unit of utility.
A taste is a common part, that of one cluster in its submarket, plus a difference from it. That cluster is
the default reference, so that naming another changes how differences are reported and nothing else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from autograd import make_vjp

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.neighbours import bids_at, neighbourhood_values
from rbsm_opt.land.submarkets import Layout
from rbsm_opt.tables import column_key


@dataclass(frozen=True)
class Specification:
    """The options of `calibrate`, checked."""

    scales: tuple[str, ...] = ()  # among "mu" and "lambda"
    costs: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    references: tuple[str, ...] = ()
    constants: bool = False
    keep_common: bool = False
    sample_size: float | None = None
    max_iterations: int = 200
    vacancy: float | None = None
    instruments: tuple[str, ...] = ()
    own: LandData | None = None  # the model with any attachment and budgets, whose terms are as observed
    held: tuple[str, ...] = ()  # terms that keep the model's tastes

    def __post_init__(self) -> None:
        if self.instruments and "mu" in self.scales:
            raise InputError("mu cannot be estimated beside instruments. Keep the model's mu.")
        if self.needs_supply and "supply" in self.ignore:
            raise InputError("Costs and lambda are estimated from supply, so it cannot be ignored.")

    @property
    def needs_supply(self) -> bool:
        return bool(self.costs) or "lambda" in self.scales


class Parameters:
    """The attributes `differences`, `common`, `mu`, `lambda_`, `rho`, `prices` and `costs` are positions.

    Column 0 of `differences` [agent, term] and of `common` [submarket, term] is a constant.
    """

    def __init__(
        self,
        market: LandMarket,
        layout: Layout,
        attributes: Array,
        references: Positions,
        reported_from: Positions,
        cost_terms: Sequence[str],
        held: Sequence[str],
        priced: Mask,
        tight: Mask,
    ) -> None:
        self.data = data = data_of(market)
        self.layout, self.references, self.priced = layout, references, np.flatnonzero(priced)
        self.reported_from, self._tight = reported_from, tight[priced]
        reader = reader_of(market)
        self.terms = reader.inputs["tastes"].others("agent", *held)
        self._held = attributes * np.isin(data.attributes.names, held)
        self.start = np.zeros((len(data.agents), len(self.terms)))
        self._exogenous = np.zeros((*data.exists.shape, len(self.terms)))
        self.endogenous = np.zeros((len(data.attributes.names), len(self.terms)))  # 1 where they match
        for k, term in enumerate(self.terms):
            self.start[:, k] = reader.tastes(term)
            self.endogenous[:, k] = [column_key(name) == column_key(term) for name in data.attributes.names]
            if not self.endogenous[:, k].any():
                self._exogenous[..., k] = reader.attribute(term)
        self._centre, self._range = _centre_and_range(self.terms_at(attributes)[layout.active])
        self.cost_names, self.cost_terms = terms_of_cost(market, cost_terms)
        self.cost_centre, self.cost_range = _centre_and_range(self.cost_terms[layout.buildable])
        weights = layout.limits.extreme_weights(layout.buildable, layout.bidding)
        self.largest_weights = np.maximum(*weights)[priced]

        # Under free entry there is no rho. Its place is taken by the level of costs in each submarket.
        by_supplier = np.arange(len(data.suppliers)) * (data.shares is not None)
        self.rho_of = by_supplier + data.free_entry * layout.option_submarket.clip(0)[..., None]

        self.size = 0
        self.differences = self._allocate(len(data.agents), 1 + len(self.terms))
        self.common = self._allocate(len(references), 1 + len(self.terms))
        self.mu, self.lambda_ = self._allocate(2).tolist()  # as multiples of the model's own
        self.rho = self._allocate(int(self.rho_of.max()) + 1)
        self.prices = self._allocate(len(self.priced))
        self.costs = self._allocate(len(self.cost_names))

    def _allocate(self, *shape: int) -> Positions:
        positions = self.size + np.arange(np.prod(shape)).reshape(shape)
        self.size += positions.size
        return positions

    def terms_at(self, attributes: Array) -> Array:
        """In the user's units, [zone, type, term]."""
        return self._exogenous + neighbourhood_values(attributes, self.endogenous.T)

    def design(self, attributes: Array) -> Array:
        """A constant and the standardised terms of each option, [zone, type, 1 + term]."""
        terms = (self.terms_at(attributes) - self._centre) / self._range * self.layout.active[..., None]
        return np.concatenate([np.ones((*terms.shape[:2], 1)), terms], axis=2)

    def fixed_bids(self) -> Array:
        """The part of each bid that is not estimated, in money, [zone, type, agent]."""
        return bids_at(self.data, self._held) - self._exogenous @ self.start.T

    def mask(self, *groups: Positions | int) -> Mask:
        chosen = np.zeros(self.size, bool)
        for group in groups:
            chosen[group] = True
        return chosen

    @property
    def order(self) -> Positions:
        """Of parameters that the data cannot tell apart, the last in this order is the one left alone."""
        first = [self.differences.T, self.rho, self.common[:, 0], self.prices[self._tight], self.costs]
        last = [self.common[:, 1:], self.prices[~self._tight], self.mu, self.lambda_]
        return np.concatenate([np.ravel(group) for group in (*first, *last)])

    def at_start(self, theta: Array) -> Array:
        """`theta` with the tastes that the model came with, and no price on a limit with slack."""
        theta, scaled = theta.copy(), self.data.mu * self.start * self._range
        common, theta[self.prices[~self._tight]] = scaled[self.references], 0.0
        theta[self.common[:, 1:]] = common
        theta[self.differences[:, 1:]] = theta[self.mu] * (scaled - common[self.layout.submarket])
        return theta

    # Each of these gives values in the user's units.

    def taste_differences(self, theta: Array) -> Array:
        own = self._beyond_common(theta)
        return own - own[self.reported_from[self.layout.submarket]]

    def tastes(self, theta: Array) -> Array:
        common = theta[self.common[self.layout.submarket, 1:]] / (self.data.mu * self._range)
        return common + self._beyond_common(theta)

    def _beyond_common(self, theta: Array) -> Array:
        return theta[self.differences[:, 1:]] / (self.data.mu * self._range * theta[self.mu])

    def cost_coefficients(self, theta: Array) -> Array:
        return theta[self.costs] / (self.data.lambda_ * self.cost_range * theta[self.lambda_])

    def shadow_prices(self, theta: Array) -> Array:
        return theta[self.prices] / (self.data.lambda_ * self.largest_weights * theta[self.lambda_])

    def scales(self, theta: Array) -> Array:
        """mu and lambda."""
        return theta[np.array([self.mu, self.lambda_])] * np.array([self.data.mu, self.data.lambda_])


def derivatives(convert: Callable[[Array], Array], theta: Array) -> Array:
    """[value, parameter]."""
    slope_of, values = make_vjp(lambda theta: convert(theta).ravel())(theta)
    return np.reshape([slope_of(row) for row in np.eye(len(values))], (len(values), len(theta)))


def reference_clusters(
    agents: pd.Index, layout: Layout, households: Array, names: Sequence[str]
) -> Positions:
    """For each submarket, the cluster named, or else the largest of those observed in the most options."""
    members, seen = layout.submarket == np.arange(len(layout.shortage))[:, None], households.sum(axis=(0, 1))
    ranks = (households > 0).sum(axis=(0, 1)) + seen / (seen.sum() + 1)
    references, named = np.where(members, ranks, -1.0).argmax(axis=1), set()
    for name in names:
        if name not in agents:
            raise InputError(f"reference: no agent '{name}'. {suggestion(name, agents)}")
        if not seen[agent := agents.get_loc(name)]:
            raise InputError(f"reference: no household of '{name}' is observed. Name another cluster.")
        if layout.submarket[agent] in named:
            raise InputError(f"reference: the submarket of '{name}' has a reference already. Name one.")
        named.add(layout.submarket[agent])
        references[layout.submarket[agent]] = agent
    return references


def _centre_and_range(values: Array) -> tuple[Array, Array]:
    """Of each column. One that is constant but for rounding is made to vanish."""
    if not len(values):
        return np.zeros(values.shape[1]), np.ones(values.shape[1])
    centre = values.mean(axis=0)
    spread = np.abs(values - centre).max(axis=0)
    return centre, np.where(spread > 1e-10 * np.abs(centre), spread, np.maximum(np.abs(centre), 1.0))


def terms_of_cost(market: LandMarket, names: Sequence[str]) -> tuple[list[str], Array]:
    """Columns of zones, types or options; or of a key or a group, a constant for each later label."""
    data, reader = data_of(market), reader_of(market)
    keys = {"zone": data.zones, "type": data.types, "supplier": data.suppliers}
    grids = dict(zip(keys, np.indices(data.costs.shape), strict=True))
    terms: dict[str, Array] = {}
    for name in names:
        if name in keys:
            terms |= {f"{name}={label}": grids[name] == n for n, label in enumerate(keys[name]) if n}
            continue
        try:
            if reader.holds_labels(name):
                group = reader.grouping(name, "zones", "types")
                codes, first = group.codes[grids[group.key]], int(group.codes.min() >= 0)
                terms |= {f"{name}={label}": codes == n for n, label in enumerate(group.labels) if n >= first}
            else:
                terms[name] = np.broadcast_to(reader.attribute(name)[..., None], data.costs.shape)
        except LookupError as problem:
            raise InputError(f"costs: {problem} A term may also be zone, type or supplier.") from None
    values = np.array(list(terms.values()), float).reshape(len(terms), *data.costs.shape)
    return list(terms), np.moveaxis(values, 0, -1)

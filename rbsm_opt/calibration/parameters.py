"""What is estimated, where it stands in one vector, and how it converts to the user's units.

Terms are centred and divided by their range, so that one unit of any parameter is about one unit of utility.
A taste is a common part, that of one cluster in its submarket, plus a difference from it. That cluster is
the default reference, so that naming another changes how differences are reported and nothing else.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.observed import Observed
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.neighbours import bids_at, neighbourhood_values
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.scenarios.common import with_computed
from rbsm_opt.tables import column_key

Tastes = Mapping[str, Array]  # by term


class Parameters:
    """The attributes `differences`, `common`, `mu`, `lambda_`, `rho`, `prices` and `costs` are positions.

    Column 0 of `differences` [agent, term] and of `common` [submarket, term] is a constant. Each limit that
    may bind has a price. Those of single zones come last, in the slots of `arrow`. The terms that are `held`
    keep the model's tastes.
    """

    def __init__(
        self, market: LandMarket, observed: Observed, asked: Specification, attributes: Array, held: Tastes
    ) -> None:
        self.data = data = data_of(market)
        self.layout = layout = observed.layout
        self.references = _references(observed, asked.reference if asked.keep_common else ())
        self.reported_from = _references(observed, asked.reference)
        reader = reader_of(market)
        self.terms = reader.inputs["tastes"].others("agent", *held)
        self._held = attributes * data.attributes.names.isin(list(held))
        self.start = np.zeros((len(data.agents), len(self.terms)))
        self._exogenous = np.zeros((*data.exists.shape, len(self.terms)))
        self.endogenous = np.zeros((len(data.attributes.names), len(self.terms)))  # 1 where they match
        for k, term in enumerate(self.terms):
            self.start[:, k] = reader.tastes(term)
            self.endogenous[:, k] = [column_key(name) == column_key(term) for name in data.attributes.names]
            if not self.endogenous[:, k].any():
                self._exogenous[..., k] = reader.attribute(term)
        self._centre, self._range = _centre_and_range(self.terms_at(attributes)[layout.active])
        self.cost_names, self.cost_terms = terms_of_cost(market, asked.costs)
        self.cost_centre, self.cost_range = _centre_and_range(self.cost_terms[layout.buildable])
        if not (self.terms or held or asked.estimate or asked.costs or asked.constants):
            remedy = "Give the model a tastes.csv with a column for each attribute; its values may be 0."
            raise InputError(f"There is nothing to estimate. {remedy}")

        # Under free entry there is no rho. Its place is taken by the level of costs in each submarket.
        by_supplier = np.arange(len(data.suppliers)) * (data.shares is not None)
        self.rho_of = by_supplier + data.free_entry * layout.option_submarket.clip(0)[..., None]
        self.size = 0
        self.differences = self._allocate(len(data.agents), 1 + len(self.terms))
        self.common = self._allocate(len(self.references), 1 + len(self.terms))
        self.mu, self.lambda_ = self._allocate(2).tolist()  # as multiples of the model's own
        self.scales = {"mu": self.mu, "lambda": self.lambda_}
        self.rho = self._allocate(int(self.rho_of.max()) + 1)
        self.costs = self._allocate(len(self.cost_names))
        self._allocate_prices(observed)

    def _allocate(self, *shape: int) -> Positions:
        positions = self.size + np.arange(np.prod(shape)).reshape(shape)
        self.size += positions.size
        return positions

    def _allocate_prices(self, observed: Observed) -> None:
        data, layout, self.regulated = self.data, self.layout, layout_of(self.data)
        sampled = layout.buildable.any(axis=2) & observed.samples_units
        self.compliance = Compliance.of(data, observed.units, sampled * observed.units / observed.fraction)
        self.buildable = self.regulated.buildable & layout.buildable
        may_build = np.maximum(*layout.limits.extreme_weights(self.buildable, layout.bidding)) > 0
        priced = np.flatnonzero(self.compliance.may_bind & may_build)
        self.priced = priced[np.argsort(~self.compliance.tight[priced], kind="stable")]  # tight ones first
        self._tight, zones = self.compliance.tight[self.priced], data.regulations.zone[self.priced]
        weights = layout.limits.extreme_weights(layout.buildable, layout.bidding)
        self.largest_weights = np.maximum(*weights)[self.priced]
        # Where shares tell suppliers apart, what each builds in all is an observation that links the zones.
        own = (zones >= 0) & (data.shares is None or observed.knows_builders)
        slots, self.prices = pd.Series(zones[own]).groupby(zones[own]).cumcount(), np.zeros(len(own), int)
        self.prices[~own] = self._allocate(int((~own).sum()))
        self.shape = len(data.zones), self.size, slots.to_numpy().max(initial=-1) + 1  # of `Scores`
        self.prices[own] = self._allocate(len(data.zones), self.shape[2])[zones[own], slots]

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

    # Each of these gives values in the user's units, for one `theta` or for each row of several.

    def tastes(self, theta: Array) -> Array:
        common = theta[..., self.common[self.layout.submarket, 1:]] / (self.data.mu * self._range)
        return common + self._beyond_common(theta)

    def _beyond_common(self, theta: Array) -> Array:
        mu = self.data.mu * theta[..., self.mu, None, None]
        return theta[..., self.differences[:, 1:]] / (mu * self._range)

    def cost_coefficients(self, theta: Array) -> Array:
        return theta[..., self.costs] / (self.data.lambda_ * self.cost_range * theta[..., [self.lambda_]])

    def shadow_prices(self, theta: Array) -> Array:
        return theta[..., self.prices] / theta[..., [self.lambda_]] / self.data.lambda_ / self.largest_weights

    def reported(self, theta: Array) -> Array:
        """For each row of `theta`: the values with these `labels`, and then the shadow prices."""
        own, costs = self._beyond_common(theta), self.cost_coefficients(theta)
        scales = theta[:, [self.mu, self.lambda_]] * [self.data.mu, self.data.lambda_]
        differences = own - own[:, self.reported_from[self.layout.submarket]]
        parts = differences, self.tastes(theta), costs, scales, self.shadow_prices(theta)
        return np.hstack([part.reshape(len(theta), part[0].size) for part in parts])

    @property
    def labels(self) -> list[tuple[str, str, str]]:
        others = [*(("cost", name, "") for name in self.cost_names), ("mu", "", ""), ("lambda", "", "")]
        return [*taste_labels(self.data, self.terms), *others]


def with_tastes(market: LandMarket, tastes: Tastes, **changes: Any) -> LandMarket:
    """With these tastes in place of their namesakes, and any other changes."""
    reader, named = reader_of(market), {column_key(term): values for term, values in tastes.items()}
    terms = reader.inputs["tastes"].others("agent")
    columns = {term: named.get(column_key(term), reader.tastes(term)) for term in terms}
    changes |= {"tastes": pd.DataFrame(columns, reader.agents).reset_index()} if tastes else {}
    return with_computed(market, **changes) if changes else market


def taste_labels(data: LandData, terms: Sequence[str]) -> list[tuple[str, str, str]]:
    """Parameter, term and agent."""
    return [(kind, term, h) for kind in ("difference", "taste") for h in data.agents for term in terms]


def derivatives(convert: Callable[[Array], Array], theta: Array, shared: int) -> Array:
    """[value, shared + 1], by the complex step. The last column is for the one slot that a value may have."""
    directions = np.minimum(np.arange(len(theta)), shared) == np.arange(shared + 1)[:, None]
    return convert(theta + 1e-30j * directions).imag.reshape(shared + 1, -1).T / 1e-30


def _references(observed: Observed, names: Sequence[str]) -> Positions:
    """For each submarket, the cluster named, or else the largest of those observed in the most options."""
    agents, parts = observed.data.agents, observed.layout.submarket
    seen = observed.households.sum(axis=(0, 1))
    ranks = (observed.households > 0).sum(axis=(0, 1)) + np.round(seen / (seen.sum() + 1), 7)  # or the first
    for name in names:
        if name not in agents:
            raise InputError(f"reference: no agent '{name}'. {suggestion(name, agents)}")
        if not seen[agent := agents.get_loc(name)]:
            raise InputError(f"reference: no household of '{name}' is observed. Name another cluster.")
        if np.isinf(ranks[parts == parts[agent]]).any():
            raise InputError(f"reference: the submarket of '{name}' has a reference already. Name one.")
        ranks[agent] = np.inf
    return np.where(parts == np.arange(parts.max() + 1)[:, None], ranks, -1.0).argmax(axis=1)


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

"""Exact derivatives by the coordinates of `Levers`: of any traced outcome, and of the market's residuals.

Both depend on the coordinates through bids and ln S, which are linear in them but for the rent. So one
chain rule serves all. A seed is one dense row, or many sparse ones.
"""

from dataclasses import replace
from functools import cached_property

import autograd
import numpy as np
from scipy import sparse

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.jacobian import Linearisation
from rbsm_opt.land.numerics.state import State
from rbsm_opt.policy.levers import Levers
from rbsm_opt.policy.vectors import Matrix, Seeds, add_seed, picking


class Chain:
    """The constant links: how bids, and ln S at given rents, move with each coordinate."""

    def __init__(self, levers: Levers, state: State) -> None:
        self.levers, economy, width = levers, levers.economy, levers.width
        data, (n_zones, n_types, n_agents) = economy.data, economy.bids.shape
        to_decisions = picking(np.arange(width)[levers.decisions], width)
        self.room = levers.on_room @ to_decisions
        self.supply = self._direct_supply(state) + data.lambda_ * levers.on_profits @ to_decisions
        # A bid is the sum of two links, one for the cluster in the zone and one for the decisions.
        in_zone = np.tile(np.arange(n_zones * n_agents).reshape(n_zones, n_agents), n_types)
        self.bids = sparse.hstack(
            [picking(in_zone, n_zones * n_agents), data.mu * levers.on_bids], format="csr"
        )
        self.links = sparse.vstack([self._zone_bids(), to_decisions], format="csr")

        options = np.arange(n_zones * n_types)
        self.option_of_offer = picking(options.repeat(economy.costs.shape[2]), len(options))
        self.bids_of_option = picking(options.repeat(n_agents), len(options)).T.tocsr()
        self.bids_of_cluster = picking(np.tile(np.arange(n_agents), len(options)), n_agents).T.tocsr()

    def _zone_bids(self) -> sparse.csr_array:
        """`auction.zone_bids`, [zone x agent, coordinate]."""
        places, tastes, width = self.levers.places, self.levers.economy.tastes, self.levers.width
        n_zones = len(places.attributes)
        valued = sparse.kron(sparse.eye(n_zones), tastes) @ picking(places.attributes, width)
        return picking(np.tile(places.levels, n_zones), width) + valued

    def _direct_supply(self, state: State) -> sparse.csr_array:
        """[offer, coordinate]."""
        linear = Linearisation(state)
        return _block_diagonal(linear.direct) @ _colours(linear, self.levers.width)


class Derivatives:
    """The chain rule at one state."""

    def __init__(self, chain: Chain, state: State) -> None:
        self.chain, self.state, layout = chain, state, chain.bids_of_option
        self.winners = sparse.csr_array(
            (state.auction.winners.ravel(), layout.indices, layout.indptr), shape=layout.shape
        )

    def of(self, seeds: Seeds, columns: slice = slice(None)) -> Matrix:
        """[row, coordinate], from the rows' derivatives by each source. `columns` is for sparse rows."""
        chain, state, winners = self.chain, self.state, self.winners
        unit, first = state.economy.scaling.unit, next(iter(seeds.values()))
        zeros = sparse.csr_array if sparse.issparse(first) else np.zeros

        def by(source: str, size: int) -> Matrix:
            return seeds[source] if source in seeds else zeros((first.shape[0], size))

        n_options, n_bids = winners.shape
        units = unit * state.units.ravel()
        by_units = by("located", n_bids) @ winners.T
        by_new = by("new", state.new.size) + by_units @ chain.option_of_offer.T
        by_supply = by_new * (unit * state.new.ravel()) + by("log_new", state.new.size)
        by_rents = by("rents", n_options) + state.economy.ratio * by_supply @ chain.option_of_offer
        by_rents = by_rents - by_units * units
        located = (state.auction.winners.reshape(n_options, -1) * units[:, None]).ravel()
        by_bids = by("located", n_bids) * located + by("bids", n_bids)
        rest = by_supply @ chain.supply + by("coordinates", chain.levers.width)
        if not sparse.issparse(first):
            return rest + (by_bids + by_rents @ winners) @ chain.bids @ chain.links
        bids = chain.bids @ chain.links[:, columns]
        return sparse.csr_array(
            sparse.csr_array(rest)[:, columns] + by_bids @ bids + by_rents @ (winners @ bids)
        )

    def seed_zone_residuals(self, seed: Matrix, seeds: Seeds) -> None:
        """Add the zones' rows of `seed @ residuals`, without each unknown's own coefficient of 1."""
        state, linear = self.state, self.linear
        own = seed @ self._rows(zones=True).T
        add_seed(seeds, "log_new", own @ _block_diagonal(linear.by["log_new"]))
        for name, features in state.economy.features.items():
            for f in np.flatnonzero(features.any(axis=0)):
                by_mean = own @ _block_diagonal(linear.by[name][..., f])
                add_seed(seeds, "bids", (by_mean @ self.winners) * np.tile(features[:, f], state.units.size))
                add_seed(seeds, "rents", by_mean * -state.means[name][..., f].ravel())
        self._seed_room(seed, seeds, "zone")

    def seed_city_residuals(self, seed: Matrix, seeds: Seeds) -> None:
        """Add the city's rows: the balances (11), suppliers' shares, joint limits and type means."""
        state, places, unit = self.state, self.chain.levers.places, self.state.economy.scaling.unit
        by_housed = seed[:, places.levels] * (1 / (unit * state.housed))
        add_seed(seeds, "located", by_housed @ self.chain.bids_of_cluster)
        by_new = self.linear.by["log_new"] / (unit * state.new[:, None] + 1e-300)
        add_seed(seeds, "new", seed @ self._rows(zones=False).T @ _block_diagonal(by_new))
        self._seed_room(seed, seeds, "joint")

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.state)

    def _rows(self, *, zones: bool) -> sparse.csr_array:
        colouring = self.linear.colouring
        chosen = np.tile((np.arange(colouring.count) < colouring.own) == zones, len(self.state.new))
        return sparse.csr_array(_colours(self.linear, self.chain.levers.unknowns.stop) * chosen[:, None])

    def _seed_room(self, seed: Matrix, seeds: Seeds, kind: str) -> None:
        limits = getattr(self.state.economy, f"{kind}_limits")
        if self.chain.room.nnz and limits.room.size:
            slopes = np.zeros(seed.shape[1])
            slack = autograd.elementwise_grad(lambda room: replace(limits, room=room).slack(self.state.new))
            slopes[getattr(self.chain.levers.places, f"{kind}_prices")] = slack(limits.room)
            add_seed(seeds, "coordinates", (seed * slopes) @ self.chain.room)

    def residuals_by_decisions(self) -> sparse.csr_array:
        levers = self.chain.levers
        seeds: Seeds = {}
        each = sparse.eye_array(levers.unknowns.stop, format="csr")
        self.seed_zone_residuals(each, seeds)
        self.seed_city_residuals(each, seeds)
        return self.of(seeds, levers.decisions)


def _colours(linear: Linearisation, width: int) -> sparse.csr_array:
    """[zone x colour, coordinate]."""
    colouring = linear.colouring
    own = np.arange(len(colouring.city) * colouring.own).reshape(len(colouring.city), colouring.own)
    city = np.where(colouring.city < colouring.border, own.size + colouring.city, -1)
    return picking(np.hstack([own, city]), width)


def _block_diagonal(blocks: Array) -> sparse.csr_array:
    """From [zone, row, ...] to [zone x row, zone x ...]."""
    n_zones, n_rows, width = *blocks.shape[:2], int(np.prod(blocks.shape[2:]))
    columns = np.tile(np.arange(n_zones * width).reshape(n_zones, width), n_rows).ravel()
    pointers = width * np.arange(n_zones * n_rows + 1)
    return sparse.csr_array((blocks.ravel(), columns, pointers), shape=(n_zones * n_rows, n_zones * width))

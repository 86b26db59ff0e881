"""Exact derivatives by the coordinates of `Levers`: of any traced outcome, and of the market's residuals.

Both depend on the coordinates through bids and ln S, which are linear in them but for the rent. So one
chain rule serves all. A seed is one dense row, or many sparse ones.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from rbsm_opt.land.data import Array
from rbsm_opt.land.jacobian import Linearisation, slack_slopes
from rbsm_opt.land.system import State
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
        places, direct = self.levers.places, Linearisation(state).direct
        city = np.tile(np.append(places.rho, places.wide_prices), (len(direct), 1))
        narrow = np.hstack([places.attributes, places.adjustments, places.zone_prices, city])
        z, v, j, c = direct.nonzero()
        offers = np.ravel_multi_index((z, v, j), state.new.shape)
        return sparse.csr_array(
            (direct[z, v, j, c], (offers, narrow[z, c])), (state.new.size, self.levers.width)
        )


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
        state, linear = self.state, Linearisation(self.state)
        parts = linear.zone_rows()
        on_new = np.concatenate([part.on_new for part in parts], axis=1)
        n_zones, n_rows = on_new.shape[:2]
        own = seed[:, : n_zones * n_rows]
        add_seed(seeds, "log_new", own @ _block_diagonal(on_new))
        for f in np.flatnonzero(linear.features.any(axis=0)):
            slopes = [
                np.zeros(part.on_new.shape[:3]) if part.on_means is None else part.on_means[..., f]
                for part in parts
            ]
            by_mean = own @ _block_diagonal(np.concatenate(slopes, axis=1))
            add_seed(
                seeds, "bids", (by_mean @ self.winners) * np.tile(linear.features[:, f], state.units.size)
            )
            add_seed(seeds, "rents", by_mean * -linear.means[..., f].ravel())
        usage = state.zone_usage
        self._seed_room(seed, seeds, "zone_prices", state.economy.limits.zone_room, usage.allowed, usage.used)

    def seed_city_residuals(self, seed: Matrix, seeds: Seeds) -> None:
        """Add the city's rows: the balances (11), suppliers' shares, wide limits and type means."""
        state, economy, places = self.state, self.state.economy, self.chain.levers.places
        unit, usage = economy.scaling.unit, state.wide_usage
        add_seed(
            seeds,
            "located",
            (seed[:, places.levels] * (1 / (unit * state.housed))) @ self.chain.bids_of_cluster,
        )
        rows = np.concatenate([places.rho, places.wide_prices, places.type_means])
        add_seed(seeds, "new", seed[:, rows] @ self._city_slopes)
        self._seed_room(seed, seeds, "wide_prices", economy.limits.wide_room, usage.allowed, usage.used)

    @cached_property
    def _city_slopes(self) -> sparse.csr_array:
        state, economy, new = self.state, self.state.economy, self.state.new
        of_output = economy.members / (new.sum(axis=(0, 1)) @ economy.members)
        slopes = [
            np.tile(of_output.T, economy.stock.size),
            slack_slopes(economy.limits.wide_on_new, state.wide_usage).reshape(-1, new.size),
            np.tile(-np.eye(len(state.point.type_means), new[0].size) / len(new), len(new)),
        ]
        return sparse.csr_array(np.vstack(slopes) / economy.scaling.unit)

    def _seed_room(
        self, seed: Matrix, seeds: Seeds, prices: str, room: Array, allowed: Array, used: Array
    ) -> None:
        if self.chain.room.nnz:
            slopes = np.zeros(seed.shape[1])
            slopes[getattr(self.chain.levers.places, prices)] = 1 / np.where(room > 0, allowed, used)
            add_seed(seeds, "coordinates", (seed * slopes) @ self.chain.room)

    def residuals_by_decisions(self) -> sparse.csr_array:
        levers = self.chain.levers
        seeds: Seeds = {}
        each = sparse.eye_array(levers.unknowns.stop, format="csr")
        self.seed_zone_residuals(each, seeds)
        self.seed_city_residuals(each, seeds)
        return self.of(seeds, levers.decisions)


def _block_diagonal(blocks: Array) -> sparse.csr_array:
    """From [zone, row, ...] to [zone x row, zone x ...]."""
    n_zones, n_rows, width = *blocks.shape[:2], int(np.prod(blocks.shape[2:]))
    columns = np.tile(np.arange(n_zones * width).reshape(n_zones, width), n_rows).ravel()
    pointers = width * np.arange(n_zones * n_rows + 1)
    return sparse.csr_array((blocks.ravel(), columns, pointers), shape=(n_zones * n_rows, n_zones * width))

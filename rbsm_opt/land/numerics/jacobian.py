"""Exact derivatives of the reduced system's residuals, at the cost of a few auctions.

Only the auction is differentiated by hand, because it holds nearly all of the work:

    d logsum = sum_h P[h] d bid[h]
    d rent   = damping d logsum
    d P[h]   = P[h] d bid[h] - displaced[h] d logsum

Every other condition sees the auction through ln S and the winners' means, which are small arrays, and
autograd differentiates it by those. A zone's part in a condition depends on that zone alone, so one backward
pass gives the same row for all zones at once. A new term in a condition therefore needs nothing here.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import starmap
from operator import attrgetter, methodcaller

import autograd
import numpy as np
from scipy.sparse.linalg import LinearOperator

from rbsm_opt.land.inputs.data import Array, Mask, Positions
from rbsm_opt.land.model import regulations, space, supply
from rbsm_opt.land.model.arithmetic import quietly
from rbsm_opt.land.numerics.arrow import Arrow
from rbsm_opt.land.numerics.coupled import Coupled
from rbsm_opt.land.numerics.point import OF_CITY, OF_ZONES, Point, inequalities
from rbsm_opt.land.numerics.scaling import Economy
from rbsm_opt.land.numerics.state import State

REGULARISER = 1e-12  # on the diagonal of binding limits, which may repeat one another


Jacobian = Arrow | Coupled


def jacobian(state: State) -> Jacobian:
    return Linearisation(state).jacobian()


def active_jacobian(state: State) -> Jacobian:
    """The Jacobian at an equilibrium, in which a limit with slack keeps its shadow price at 0."""
    limit = inequalities(state.economy)
    slack = limit & (state.point.vector() <= state.residuals.vector())
    return jacobian(state).combined(1.0 - slack, np.where(slack, 1.0, REGULARISER * limit))


class Colouring:
    """The unknowns other than levels, in *colours*: sets of which no two bear on the same zone.

    The same colours serve for their conditions. A zone's own unknowns come first.
    """

    def __init__(self, economy: Economy) -> None:
        self.zeros = zeros = Point.zeros(economy)
        n_zones, joint = len(economy.stock), economy.joint_limits.occupants
        self.members: dict[str, Array] = {}  # for each unknown, [colour, *its shape]: 1 where of that colour
        for name in OF_ZONES:
            self.members[name] = np.eye(getattr(zeros, name).shape[1])[:, None].repeat(n_zones, axis=1)
        self.own = sum(map(len, self.members.values()))
        self.members["rho"] = np.eye(len(zeros.rho))
        self.members["joint_prices"] = np.zeros((joint.shape[1], len(zeros.joint_prices)))
        self.members["joint_prices"][np.nonzero(joint >= 0)[1], joint[joint >= 0]] = 1.0
        self.members["type_means"] = np.eye(len(zeros.type_means))
        ends = np.cumsum([len(colours) for colours in self.members.values()])
        self.of = {
            name: slice(end - len(self.members[name]), end)
            for name, end in zip(self.members, ends, strict=True)
        }
        self.count = int(ends[-1])

        # Each zone's unknown of each of the city's colours, among the city's unknowns. None is one too far.
        first = dict(
            zip(OF_CITY, np.cumsum([0, *(len(getattr(zeros, name)) for name in OF_CITY)]), strict=False)
        )
        self.border = int(first["type_means"]) + len(zeros.type_means)
        rho, means = (
            first[n] + np.tile(np.arange(len(self.members[n])), (n_zones, 1)) for n in ("rho", "type_means")
        )
        self.city: Positions = np.hstack(
            [rho, np.where(joint >= 0, first["joint_prices"] + joint, self.border), means]
        )

    def spread(self, levels: Array, colours: Array) -> Array:
        """[zone, n, city's unknown], from [zone, n, agent] and [zone, n, city's colour]."""
        border = np.zeros((*levels.shape[:2], self.border + 1))
        border[..., : levels.shape[2]] = levels
        np.put_along_axis(border, self.city[:, None], colours, axis=2)
        return border[..., :-1].copy()

    def add_up(self, values: Array) -> Array:
        """[city's unknown, n], from [zone, city's colour, n]."""
        totals = np.zeros((self.border + 1, values.shape[2]))
        for colour, unknowns in enumerate(self.city.T):
            present = np.unique(unknowns)
            totals[present] += (present[:, None] == unknowns) @ values[:, colour]
        return totals[:-1]

    def pattern(self) -> tuple[Positions, Positions, Mask]:
        """The row and column of each of an arrow's entries, and whether it can be other than 0."""
        (n_zones, n_city), n, m = self.city.shape, self.own, self.border
        n_agents = len(self.zeros.levels)
        border, city = (
            self.spread(np.ones((n_zones, rows, n_agents)), np.ones((n_zones, rows, n_city)))
            for rows in (n, n_city)
        )
        corner = self.add_up(city) + np.eye(m)  # two joint limits meet only where they share a zone
        corner[:n_agents] = 1.0
        ones = Arrow(np.ones((n_zones, n, n)), border, border, corner)
        return *ones.pattern(), ones.entries() > 0


class Linearisation:
    """Each zone's part in some rows, [zone, row, ...], by what it depends on.

    The rows are the colours of the conditions, then the zone's own totals, then the rules for the rent level.
    """

    @quietly
    def __init__(self, state: State) -> None:
        self.state, self.colouring = state, Colouring(state.economy)
        economy, n_zones = state.economy, len(state.economy.stock)
        self.inputs = {"log_new": state.log_new, **state.means}
        if economy.links_zones:
            self.inputs["type_output"] = state.type_output
        rows: list[tuple[Callable[[State], Array], Array]] = [
            (methodcaller("condition", unknown), seeds) for unknown, seeds in self.colouring.members.items()
        ]
        if economy.neighbourhoods.reaches:
            self.inputs["spill"] = state.mix.spill
        n_totals = len(economy.neighbourhoods.reaches) * economy.has_spillovers
        rows.append((attrgetter("mix.totals"), np.eye(n_totals)[:, None].repeat(n_zones, axis=1)))
        self.totals = slice(self.colouring.count, self.colouring.count + n_totals)
        if economy.holds_rents:
            self.inputs["rents"] = state.rents
            rows.append((attrgetter("excess_rents"), np.eye(len(economy.rent_groups))))

        n_rows, first = sum(len(seeds) for _, seeds in rows), 0
        self.by = {name: np.zeros((n_zones, n_rows, *x.shape[1:])) for name, x in self.inputs.items()}
        for function, seeds in rows:
            frozen = economy.inertia == 1 and first < self.colouring.of["zone_prices"].start
            if len(seeds) and not frozen:
                backward = autograd.make_vjp(self._traced)(self.inputs, function)[0]
                for row, seed in enumerate(seeds, first):
                    for name, slopes in backward(seed).items():
                        self.by[name][:, row] = slopes
            first += len(seeds)

    def _traced(self, inputs: dict[str, Array], function: Callable[[State], Array]) -> Array:
        means = {name: inputs[name] for name in self.state.means}
        return function(
            self.state.given(means=means, **{n: inputs[n] for n in self.inputs if n not in means})
        )

    @cached_property
    def direct(self) -> Array:
        """d ln S by each colour at given rents, [zone, type x supplier, colour]. The charges are linear."""
        colouring, economy = self.colouring, self.state.economy
        direct = np.zeros((len(economy.costs), economy.costs[0].size, colouring.count))
        for unknown in ("adjustments", "zone_prices", "rho", "joint_prices"):
            for column, seed in enumerate(colouring.members[unknown], colouring.of[unknown].start):
                charges = supply.charges(economy, replace(colouring.zeros, **{unknown: seed}))
                direct[..., column] = -charges.reshape(direct.shape[:2])
        return direct

    @cached_property
    def _by_logsums(self) -> Array:
        """The rows' response to each option's logsum, [zone, row, type]."""
        economy, auction = self.state.economy, self.state.auction
        by_logsums = economy.ratio * self.by["log_new"].sum(axis=3) + self.by.get("rents", 0.0)
        if auction.displaced is not None:
            by_logsums *= np.expand_dims(auction.damping, 1)
        for name, features in economy.features.items():
            losers = replace(auction, winners=auction.displaced) if auction.displaced is not None else None
            lost = losers.means(features) if losers else self.state.means[name]
            by_logsums -= np.einsum("zcvn,zvn->zcv", self.by[name], lost)
        return by_logsums

    @cached_property
    def _housed_by_logsums(self) -> Array:
        """[zone, type, agent]. A higher logsum draws new units, but it lowers each other bidder's chance."""
        state, auction = self.state, self.state.auction
        drawn = state.economy.ratio * auction.damping * state.new.sum(axis=2)
        if auction.displaced is None:
            return auction.winners * (drawn - state.units)[..., None]
        return auction.winners * drawn[..., None] - auction.displaced * state.units[..., None]

    def through_bids(self, winners: Array) -> Array:
        """The rows' response to each cluster's bids in the zone, [zone, row, agent].

        `winners` is P for a rise of 1 in every type, or P times any other pattern of rises.
        """
        economy, response = self.state.economy, self._by_logsums @ winners
        for name, features in economy.features.items():
            rows = np.flatnonzero(self.by[name].any(axis=(0, 2, 3)))
            for n in np.flatnonzero(features.any(axis=tuple(range(features.ndim - 1)))):
                slopes, values = self.by[name][..., n][:, rows], features[..., n]
                response[:, rows] += (
                    slopes @ winners * values if values.ndim == 1 else slopes @ (winners * values)
                )
        return response

    @cached_property
    def _price_effects(self) -> dict[int, Array]:
        """For each colour of prices that bidders pay, P times the rise in each bid."""
        economy, colouring, effects = self.state.economy, self.colouring, {}
        for slot in economy.joint_limits.per_agent:
            prices = replace(colouring.zeros, joint_prices=colouring.members["joint_prices"][slot])
            charges = regulations.bid_charges(economy, prices)
            effects[colouring.of["joint_prices"].start + slot] = -self.state.auction.winners * charges
        return effects

    @cached_property
    @quietly
    def slopes(self) -> tuple[Array, Array]:
        """The rows by levels, [zone, row, agent], and by colours, [zone, row, colour]."""
        economy, colouring = self.state.economy, self.colouring
        by_levels = self.through_bids(self.state.auction.winners)
        by_offers = (*by_levels.shape[:2], self.direct.shape[1])
        by_colours = self.by["log_new"].reshape(by_offers) @ self.direct
        by_colours[..., colouring.of["attributes"]] += by_levels @ economy.tastes
        if economy.links_zones:
            by_colours[..., colouring.of["type_means"]] = len(by_levels) * self.by["type_output"].reshape(
                by_offers
            )
        for colour, shifted in self._price_effects.items():
            by_colours[..., colour] += self.through_bids(shifted).sum(axis=2)
        return by_levels, by_colours

    def _balances(self) -> tuple[Array, Array]:
        """The balances (11) by levels, [agent, agent], and by colours, [zone, colour, agent]."""
        state, economy, colouring = self.state, self.state.economy, self.colouring
        auction, winners, units = state.auction, state.auction.winners, state.units
        per_logsum = self._housed_by_logsums
        built = (state.new[:, :, None] @ self.direct.reshape(*state.new.shape, colouring.count))[:, :, 0]
        by_colours, in_zone = built.swapaxes(1, 2) @ winners, units[:, None] @ winners
        by_attributes = auction.means(economy.tastes).swapaxes(1, 2) @ per_logsum + in_zone * economy.tastes.T
        by_colours[:, colouring.of["attributes"]] += by_attributes
        for colour, shifted in self._price_effects.items():
            by_colours[:, colour] += (shifted.sum(axis=2)[:, None] @ per_logsum + units[:, None] @ shifted)[
                :, 0
            ]
        flat = units.size, len(economy.counts)
        by_levels = per_logsum.reshape(flat).T @ winners.reshape(flat) + np.diag(in_zone.sum(axis=(0, 1)))
        by_levels, by_colours = by_levels / state.housed[:, None], by_colours / state.housed

        anchored = np.flatnonzero(economy.anchor >= 0)
        by_levels[anchored, economy.anchor[anchored]] += 1
        if economy.holds_rents:
            rules_by_levels, rules_by_colours = (slopes[:, self.totals.stop :] for slopes in self.slopes)
            by_levels += economy.rent_members @ rules_by_levels.sum(axis=0)
            by_colours += rules_by_colours.swapaxes(1, 2) @ economy.rent_members.T
        return by_levels, by_colours

    @cached_property
    @quietly
    def arrow(self) -> Arrow:
        """The Jacobian at given spillovers."""
        colouring, (by_levels, by_colours), (balances, housed) = self.colouring, self.slopes, self._balances()
        own, city, n_agents = slice(colouring.own), slice(colouring.own, colouring.count), len(balances)
        corner = colouring.add_up(colouring.spread(by_levels[:, city], by_colours[:, city, city]))
        corner[:n_agents] = colouring.add_up(housed[:, city]).T
        corner[:n_agents, :n_agents] = balances
        means = np.arange(colouring.border - len(self.state.point.type_means), colouring.border)
        corner[means, means] += 1
        return Arrow(
            blocks=by_colours[:, own, own]
            + np.diag(np.arange(colouring.own) < colouring.of["zone_prices"].start),
            right=colouring.spread(by_levels[:, own], by_colours[:, own, city]),
            below=colouring.spread(housed[:, own], by_colours[:, city, own].swapaxes(1, 2)),
            corner=corner,
        )

    def jacobian(self) -> Jacobian:
        """With spillovers, if any, that answer to the other zones' totals."""
        if not self.state.economy.has_spillovers:
            return self.arrow
        by_levels, by_colours = (slopes[:, self.totals] for slopes in self.slopes)
        n = self.colouring.own
        totals = _by_zone(by_colours[..., :n], self.colouring.spread(by_levels, by_colours[..., n:]))
        return Coupled(self.arrow, self._inflow, self._spread(totals))

    @quietly
    def forcing(self, subsidies: Iterable[tuple[Array | None, Array | None]]) -> LinearOperator:
        """The residuals by each zone's amount of each of these scaled subsidies, [residual, zone x subsidy].

        Each is a pattern of subsidies on bids, and one on new units. None is none at all.
        """
        colouring, economy = self.colouring, self.state.economy
        rows, housed = (
            np.stack(part, axis=1) for part in zip(*starmap(self._forced, subsidies), strict=True)
        )
        if economy.holds_rents:
            housed += rows[..., self.totals.stop :] @ economy.rent_members.T
        city = colouring.spread(housed, rows[..., colouring.own : colouring.count])
        direct = _by_zone(rows[..., : colouring.own], city).T
        if not economy.has_spillovers:
            return direct
        return direct + self._inflow @ self._spread(_by_zone(rows[..., self.totals]).T)

    def _forced(self, on_bids: Array | None, on_units: Array | None) -> tuple[Array, Array]:
        """The rise in the rows, [zone, row], and in each zone's part in the balances, [zone, agent]."""
        state, auction, cutoffs = self.state, self.state.auction, self.state.economy.cutoffs
        rows, housed = np.zeros(self.by["log_new"].shape[:2]), np.zeros(auction.winners[:, :1].shape)
        if on_units is not None:
            rows += np.einsum("zcvj,zvj->zc", self.by["log_new"], on_units)
            housed += (state.new * on_units).sum(axis=2)[:, None] @ auction.winners
        if on_bids is not None:
            shifted = auction.winners * on_bids
            if cutoffs:  # a subsidy also keeps more agents bidding
                shifted *= 1 - np.expm1(cutoffs.log_chances(auction.rents)) / cutoffs.softness
            logsums = shifted @ np.ones(shifted.shape[2])
            rows += np.einsum("zcv,zv->zc", self._by_logsums, logsums)
            for name, features in state.economy.features.items():
                rows += np.einsum(
                    "zcvn,zvn->zc", self.by[name], replace(auction, winners=shifted).means(features)
                )
            housed += logsums[:, None] @ self._housed_by_logsums + state.units[:, None] @ shifted
        return rows, housed[:, 0] / state.housed

    @cached_property
    def _inflow(self) -> LinearOperator:
        """The residuals by the spillovers."""
        effects = self.by["spill"][:, : self.colouring.own].swapaxes(1, 2)
        return _by_zone(effects, np.zeros((*effects.shape[:2], self.colouring.border))).T

    def _spread(self, totals: LinearOperator) -> LinearOperator:
        """From what moves the zones' own totals to the spillovers."""
        reaches, shape = self.state.economy.neighbourhoods.reaches, self.by["spill"][:, 0].shape

        def spread(values: Array, transposed: bool = False) -> Array:
            by_zone = values.reshape(*shape, *values.shape[1:])
            return space.spillovers(reaches, by_zone, transposed).reshape(values.shape)

        return _operator(
            totals.shape, lambda move: spread(totals @ move), lambda weights: totals.T @ spread(weights, True)
        )


def _by_zone(own: Array, city: Array | None = None) -> LinearOperator:
    """The matrix whose rows [zone, row] have the entries `own` in their zone's columns, then the `city`'s."""
    own, (n_zones, height, width) = own.copy(), own.shape
    border = np.zeros((n_zones * height, 0)) if city is None else city.reshape(n_zones * height, -1)

    def times(move: Array) -> Array:
        zones = move[: n_zones * width].reshape(n_zones, width, move.shape[1])
        return (own @ zones).reshape(len(border), -1) + border @ move[n_zones * width :]

    def back(weights: Array) -> Array:
        zones = own.swapaxes(1, 2) @ weights.reshape(n_zones, height, -1)
        return np.vstack([zones.reshape(n_zones * width, weights.shape[1]), border.T @ weights])

    return _operator((len(border), n_zones * width + border.shape[1]), times, back)


def _operator(
    shape: tuple[int, int], times: Callable[[Array], Array], back: Callable[[Array], Array]
) -> LinearOperator:
    """From its products, and those of its transpose, with the columns of a matrix."""
    return LinearOperator(
        shape,
        matvec=lambda vector: times(vector.reshape(-1, 1)),
        rmatvec=lambda vector: back(vector.reshape(-1, 1)),
        matmat=times,
        rmatmat=back,
        dtype=float,
    )

"""Exact derivatives of the reduced system's residuals, at the cost of a few auctions.

Only the auction is differentiated by hand, because it holds nearly all of the work:

    d rent = sum_h P[h] d bid[h],        d P[h] = P[h] (d bid[h] - d rent)

Every other condition sees the auction through ln S and the winners' means, which are small arrays, and
autograd differentiates it by those. A zone's part in a condition depends on that zone alone, so one backward
pass gives the same row for all zones at once. A new term in a condition therefore needs nothing here.
"""

from dataclasses import replace
from functools import cached_property

import autograd
import numpy as np

from rbsm_opt.land.inputs.data import Array, Mask, Positions
from rbsm_opt.land.model import regulations, supply
from rbsm_opt.land.model.arithmetic import quietly
from rbsm_opt.land.numerics.arrow import Arrow
from rbsm_opt.land.numerics.point import OF_CITY, OF_ZONES, Point, inequalities
from rbsm_opt.land.numerics.scaling import Economy
from rbsm_opt.land.numerics.state import State

REGULARISER = 1e-12  # on the diagonal of binding limits, which may repeat one another


def jacobian(state: State) -> Arrow:
    return Linearisation(state).matrix()


def active_jacobian(state: State) -> Arrow:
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
        border = self.spread(np.ones((n_zones, n, len(self.zeros.levels))), np.ones((n_zones, n, n_city)))
        ones = Arrow(np.ones((n_zones, n, n)), border, border, np.ones((m, m)))
        return *ones.pattern(), ones.entries() > 0


class Linearisation:
    """Each zone's part in each condition, [zone, colour of the condition, ...], by what it depends on."""

    @quietly
    def __init__(self, state: State) -> None:
        self.state, self.economy, self.colouring = state, state.economy, Colouring(state.economy)
        inputs = {"log_new": state.log_new, **state.means}
        if self.economy.links_zones:
            inputs["type_output"] = state.type_output
        self.by = {name: np.zeros((len(x), self.colouring.count, *x.shape[1:])) for name, x in inputs.items()}
        for unknown, colours in self.colouring.members.items():
            if len(colours) and not (unknown in ("attributes", "adjustments") and self.economy.inertia == 1):
                backward = autograd.make_vjp(self._condition)(inputs, unknown)[0]
                for row, seed in enumerate(colours, self.colouring.of[unknown].start):
                    for name, slopes in backward(seed).items():
                        self.by[name][:, row] = slopes

    def _condition(self, inputs: dict[str, Array], unknown: str) -> Array:
        means = {name: inputs[name] for name in self.state.means}
        others = {name: inputs[name] for name in self.by if name not in means}
        return self.state.given(means=means, **others).condition(unknown)

    @cached_property
    def direct(self) -> Array:
        """d ln S by each colour at given rents, [zone, type x supplier, colour]. The charges are linear."""
        colouring, economy = self.colouring, self.economy
        direct = np.zeros((len(economy.costs), economy.costs[0].size, colouring.count))
        for unknown in ("adjustments", "zone_prices", "rho", "joint_prices"):
            for column, seed in enumerate(colouring.members[unknown], colouring.of[unknown].start):
                charges = supply.charges(economy, replace(colouring.zeros, **{unknown: seed}))
                direct[..., column] = -charges.reshape(direct.shape[:2])
        return direct

    def through_bids(self, winners: Array) -> Array:
        """The conditions' response to each cluster's bids in the zone, [zone, colour, agent].

        `winners` is P for a rise of 1 in every type, or P times any other pattern of rises.
        """
        by_rents = self.economy.ratio * self.by["log_new"].sum(axis=3)
        for name, means in self.state.means.items():
            by_rents -= np.einsum("zcvn,zvn->zcv", self.by[name], means)
        response = by_rents @ winners
        for name, features in self.economy.features.items():
            rows = np.flatnonzero(self.by[name].any(axis=(0, 2, 3)))
            for n in np.flatnonzero(features.any(axis=tuple(range(features.ndim - 1)))):
                slopes, values = self.by[name][..., n][:, rows], features[..., n]
                response[:, rows] += (
                    slopes @ winners * values if values.ndim == 1 else slopes @ (winners * values)
                )
        return response

    @quietly
    def matrix(self) -> Arrow:
        state, economy, colouring = self.state, self.economy, self.colouring
        winners, units, (n_zones, n_types, n_agents) = state.auction.winners, state.units, economy.bids.shape
        attributes, n = colouring.of["attributes"], colouring.own

        # The conditions by levels and by colours, and the agents housed by colours.
        by_levels = self.through_bids(winners)
        by_colours = self.by["log_new"].reshape(self.direct.swapaxes(1, 2).shape) @ self.direct
        by_colours[..., attributes] += by_levels @ economy.tastes
        if economy.links_zones:
            by_output = self.by["type_output"].reshape(n_zones, colouring.count, -1)
            by_colours[..., colouring.of["type_means"]] = n_zones * by_output
        # A higher rent draws new units, but it also lowers each other bidder's chance.
        per_rent = economy.ratio * state.new.sum(axis=2) - units
        moved = np.einsum("zvj,zvjc->zcv", state.new, self.direct.reshape(*state.new.shape, colouring.count))
        moved[:, attributes] += per_rent[:, None] * state.auction.means(economy.tastes).swapaxes(1, 2)
        housed, in_zone = moved @ winners, units[:, None] @ winners
        housed[:, attributes] += in_zone * economy.tastes.T
        for slot in economy.joint_limits.per_agent:
            prices = replace(colouring.zeros, joint_prices=colouring.members["joint_prices"][slot])
            shifted, column = (
                -winners * regulations.bid_charges(economy, prices),
                colouring.of["joint_prices"].start + slot,
            )
            by_colours[..., column] += self.through_bids(shifted).sum(axis=2)
            housed[:, column] += (
                (per_rent * shifted.sum(axis=2))[:, None] @ winners + units[:, None] @ shifted
            )[:, 0]
        housed /= state.housed

        # The city's conditions by the city's unknowns.
        flat = winners.reshape(n_zones * n_types, n_agents)
        balances = (flat * per_rent.reshape(-1, 1)).T @ flat + np.diag(in_zone.sum(axis=(0, 1)))
        corner = colouring.add_up(colouring.spread(by_levels[:, n:], by_colours[:, n:, n:]))
        corner[:n_agents] = colouring.add_up(housed[:, n:]).T
        corner[:n_agents, :n_agents] = balances / state.housed[:, None]
        anchored = np.flatnonzero(economy.anchor >= 0)
        corner[anchored, economy.anchor[anchored]] += 1
        means = np.arange(colouring.border - len(state.point.type_means), colouring.border)
        corner[means, means] += 1
        return Arrow(
            blocks=by_colours[:, :n, :n] + np.diag(np.arange(n) < colouring.of["zone_prices"].start),
            right=colouring.spread(by_levels[:, :n], by_colours[:, :n, n:]),
            below=colouring.spread(housed[:, :n], by_colours[:, n:, :n].swapaxes(1, 2)),
            corner=corner,
        )

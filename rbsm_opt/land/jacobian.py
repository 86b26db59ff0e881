"""Exact derivatives of the system's residuals, at the cost of a few auctions.

Only the auction is differentiated by hand, because it holds nearly all of the work:

    d logsum = sum_h P[h] d bid[h]
    d rent   = damping d logsum
    d P[h]   = P[h] d bid[h] - displaced[h] d logsum

Every other condition sees the auction through profits, rents and the winners' means, which are small arrays,
and autograd differentiates it by those. A zone's part in a condition depends on that zone alone, so one
backward pass gives the same row for all zones at once.

That may not be true of the mechanisms' terms, and a wrong guess would be a wrong Jacobian. So each time, one
more pass with random weights tests it. Terms that fail become links between zones, beside the arrow.
So do the nests of attachment, whose products with a move take a few passes over the winners.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import starmap
from operator import attrgetter, methodcaller
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rbsm_opt.land.arithmetic import joined, product, quietly
from rbsm_opt.land.arrow import (
    Arrow,
    Coupled,
    Headed,
    by_zone,
    derivative,
    linear_map,
    linear_operator,
    stacked,
)
from rbsm_opt.land.auction import log_chances
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.mechanisms.attachment import Nests
from rbsm_opt.land.mechanisms.neighbours import spillovers
from rbsm_opt.land.system import OF_ZONES, Point, State, bid_charges, charges, inequalities

REGULARISER = 1e-12  # on the diagonal of binding limits, which may repeat one another
Jacobian = Arrow | Headed | Coupled
Rise = tuple[Array, int, Array]  # of bids: P times its pattern, and along which axis [zone or type, agent, n]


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
        self.head = zeros.nests.size  # these unknowns come before the zones', and have no colour
        n_zones, joint = len(economy.stock), economy.joint_limits.occupants
        self.members: dict[str, Array] = {}  # for each unknown, [colour, *its shape]: 1 where of that colour
        for name in OF_ZONES:
            self.members[name] = _in_every_zone(getattr(zeros, name).shape[1], n_zones)
        self.own = sum(map(len, self.members.values()))
        self.members["rho"] = np.eye(len(zeros.rho))
        self.members["joint_prices"] = np.zeros((joint.shape[1], len(zeros.joint_prices)))
        self.members["joint_prices"][np.nonzero(joint >= 0)[1], joint[joint >= 0]] = 1.0
        self.of: dict[str, slice] = {}
        self.count = 0
        for name, colours in self.members.items():
            self.of[name] = slice(self.count, self.count + len(colours))
            self.count += len(colours)

        # Each zone's unknown of each of the city's colours, among the city's unknowns. None is one too far.
        first_rho, first_price = len(zeros.levels), len(zeros.levels) + len(zeros.rho)
        self.border = first_price + len(zeros.joint_prices)
        rho = np.tile(np.arange(first_rho, first_price), (n_zones, 1))
        self.city: Positions = np.hstack([rho, np.where(joint >= 0, first_price + joint, self.border)])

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
        rows, columns = ones.pattern()
        return rows + self.head, columns + self.head, ones.entries() > 0

    @cached_property
    def in_zones(self) -> sparse.csr_array:
        """[zone x colour, unknown]: 1 for the zone's unknown of that colour."""
        n_zones, size = len(self.city), len(self.zeros.vector())
        own = self.head + np.arange(n_zones * self.own).reshape(n_zones, self.own)
        places = np.hstack([own, size - self.border + self.city])
        return sparse.eye_array(size + 1, size, format="csr")[places.ravel()]


def _in_every_zone(width: int, n_zones: int) -> Array:
    """[colour, zone, width]."""
    return np.broadcast_to(np.eye(width)[:, None], (width, n_zones, width))


class Linearisation:
    """Each zone's part in some rows, [zone, row, ...], by what it depends on.

    The rows are the colours of the conditions, then the zone's own totals, then the rules for the rent level.
    """

    @quietly
    def __init__(self, state: State) -> None:
        self.state, self.colouring = state, Colouring(state.economy)
        economy, n_zones = state.economy, len(state.economy.stock)
        held = {"terms", "attributes"} if economy.inertia == 1 else {"terms"}
        rows: list[tuple[Callable[[State], Array] | None, Array]] = [
            (None if unknown in held else methodcaller("condition", unknown), seeds)
            for unknown, seeds in self.colouring.members.items()
        ]
        n_totals = len(economy.neighbourhoods.reaches) if economy.has_spillovers else 0
        rows.append((attrgetter("mix.totals"), _in_every_zone(n_totals, n_zones)))
        self.totals = slice(self.colouring.count, self.colouring.count + n_totals)
        self.inputs = {"profits": state.profits, "rents": state.rents, **state.means}
        if economy.neighbourhoods.reaches:
            self.inputs["spill"] = state.mix.spill
        if economy.holds_rents:
            rows.append((attrgetter("excess_rents"), np.eye(len(economy.rent_groups))))

        n_rows, first = sum(len(seeds) for _, seeds in rows), 0
        self.by = {name: np.zeros((n_zones, n_rows, *x.shape[1:])) for name, x in self.inputs.items()}
        for function, seeds in rows:
            if function and len(seeds):
                backward = autograd.make_vjp(self._traced)(self.inputs, function)[0]
                for row, seed in enumerate(seeds, first):
                    for name, slopes in backward(seed).items():
                        self.by[name][:, row] = slopes
            first += len(seeds)
        self.by_winners: Array | None = None  # of the terms' rows, [zone, term, type, agent]
        self.terms_reach = not economy.holds_terms and (
            economy.terms.span_zones or not self._add_local_terms()
        )

    def _traced(self, inputs: dict[str, Array], function: Callable[[State], Array]) -> Array:
        means = {name: inputs[name] for name in self.state.means}
        return function(
            self.state.given(means=means, **{n: inputs[n] for n in self.inputs if n not in means})
        )

    def _add_local_terms(self) -> bool:
        """Fill in the terms' rows, if each zone's depend on its own building, rents and winners alone."""
        state, own_rows = self.state, self.colouring.of["terms"]
        local = {"profits": state.profits, "rents": state.rents, "winners": state.winners}

        def shortfall(inputs: dict[str, Array]) -> Array:
            """The condition without its unknown, which is 1 on the diagonal."""
            point = state.point.like(inputs["point"]) if "point" in inputs else state.point
            given = {name: inputs.get(name, values) for name, values in local.items()}
            return State(state.economy, point, state.auction).given(**given).condition("terms") - point.terms

        weights = np.random.default_rng(0).uniform(1, 2, state.point.terms.shape)
        whole = autograd.make_vjp(shortfall)({**local, "point": state.point.vector()})[0](weights)
        used = [name for name, slopes in whole.items() if slopes.any()]
        if "point" in used or not used:  # levels and attributes, say; or a term that is constant here
            return not used
        backward = autograd.make_vjp(shortfall)({name: local[name] for name in used})[0]
        passes = [backward(seed.copy()) for seed in self.colouring.members["terms"]]
        rows = {name: np.stack([one[name] for one in passes], axis=1) for name in used}
        for name, slopes in rows.items():
            error = np.einsum("zc,zc...->z...", weights, slopes) - whole[name]
            if not np.abs(error).max() <= 1e-11 * np.abs(whole[name]).max():
                return False
        self.by_winners = rows.pop("winners", None)
        for name, slopes in rows.items():
            self.by[name][:, own_rows] = slopes
        return True

    @cached_property
    def direct(self) -> Array:
        """Profits by each colour at given rents, [zone, type x supplier, colour]. The charges are linear."""
        colouring, economy = self.colouring, self.state.economy
        direct = np.zeros((len(economy.costs), self.state.profits[0].size, colouring.count))
        for unknown in ("terms", "zone_prices", "rho", "joint_prices"):
            for column, seed in enumerate(colouring.members[unknown], colouring.of[unknown].start):
                charge = charges(economy, replace(colouring.zeros, **{unknown: seed}))
                direct[..., column] = -charge.reshape(direct.shape[:2])
        return direct

    @cached_property
    def _by_logsums(self) -> Array:
        """The rows' response to each option's logsum, [zone, row, type]."""
        economy, bidding = self.state.economy, self.state.auction
        by_logsums = self.by["profits"] @ (economy.ratio * economy.directions) + self.by["rents"]
        losers = bidding
        if bidding.displaced is not None:
            by_logsums *= np.expand_dims(bidding.damping, 1)
            losers = replace(bidding, winners=bidding.displaced)
        for name, features in economy.features.items():
            lost = self.state.means[name] if losers is bidding else losers.means(features)
            by_logsums -= np.einsum("zcvn,zvn->zcv", self.by[name], lost)
        if self.by_winners is not None:
            lost = np.einsum("zcvh,zvh->zcv", self.by_winners, losers.winners)
            by_logsums[:, self.colouring.of["terms"]] -= lost
        return by_logsums

    @cached_property
    def _units_by_profits(self) -> Array:
        """[zone, type, supplier]."""
        return autograd.grad(lambda profits: self.state.given(profits=profits).units.sum())(
            self.state.profits
        )

    @cached_property
    def _housed_by_logsums(self) -> Array:
        """[zone, type, agent]. A higher logsum draws new units, but it lowers each other bidder's chance."""
        state, bidding = self.state, self.state.auction
        drawn = state.economy.ratio * bidding.damping * (self._units_by_profits @ state.economy.directions)
        if bidding.displaced is None:
            return bidding.winners * (drawn - state.units)[..., None]
        return bidding.winners * drawn[..., None] - bidding.displaced * state.units[..., None]

    def _rows_by_bids(self, shifted: Array) -> Array:
        """The rows' response to each cluster's bids in the zone, [zone, row, agent].

        `shifted` is P for a rise of 1 in every type, or P times any other pattern of rises.
        """
        economy, response = self.state.economy, self._by_logsums @ shifted
        for name, features in economy.features.items():
            rows = np.flatnonzero(self.by[name].any(axis=(0, 2, 3)))
            for n in np.flatnonzero(features.any(axis=tuple(range(features.ndim - 1)))):
                slopes, values = self.by[name][..., n][:, rows], features[..., n]
                response[:, rows] += (
                    slopes @ shifted * values if values.ndim == 1 else slopes @ (shifted * values)
                )
        if self.by_winners is not None:
            response[:, self.colouring.of["terms"]] += np.einsum("zcvh,zvh->zch", self.by_winners, shifted)
        return response

    def _housed_by_bids(self, shifted: Array, loadings: Array) -> Array:
        """The rise in agents housed, [zone, n, agent], as clusters' bids rise by `loadings` [agent, n]."""
        logsums = (shifted.reshape(-1, len(loadings)) @ loadings).reshape(*shifted.shape[:2], -1)
        return (
            logsums.swapaxes(1, 2) @ self._housed_by_logsums
            + (self.state.units[:, None] @ shifted) * loadings.T
        )

    def _by_profits(self, rises: Array) -> tuple[Array, Array]:
        """The rise in the rows, [zone, row, n], and in the housed, with those in profits [zone, offer, n]."""
        slopes = self.by["profits"].reshape(*self.by["profits"].shape[:2], rises.shape[1])
        return slopes @ rises, self._added(rises).swapaxes(1, 2) @ self.state.winners

    def _added(self, rises: Array) -> Array:
        """The rise in units, [zone, type, n], with those in profits [zone, offer, n]."""
        slopes = self._units_by_profits
        return (slopes[:, :, None] @ rises.reshape(*slopes.shape, rises.shape[2]))[:, :, 0]

    def _colours_in_bids(self) -> Iterator[tuple[int, Array, Array]]:
        """For runs of colours that move bids: the first, P times the pattern, and the clusters' loadings."""
        economy, colouring, winners = self.state.economy, self.colouring, self.state.winners
        (n_types, n_clusters), n_agents = economy.terms.of_bids.shape[1:], len(economy.counts)
        if economy.tastes.size:
            yield colouring.of["attributes"].start, winners, economy.tastes
        for v in range(n_types):
            shifted = winners if n_types == 1 else winners * np.eye(n_types)[v, :, None]
            loadings = np.ones((n_agents, 1)) if n_clusters == 1 else np.eye(n_agents)
            yield colouring.of["terms"].start + v * n_clusters, shifted, loadings
        if caps := economy.caps:
            for colour, gaps in enumerate(colouring.members["cap_gaps"], colouring.of["cap_gaps"].start):
                yield colour, -winners * caps.on_options(gaps)[..., None], np.ones((n_agents, 1))
        for slot in economy.joint_limits.per_agent:
            prices = replace(colouring.zeros, joint_prices=colouring.members["joint_prices"][slot])
            shifted = -winners * bid_charges(economy, prices)
            yield colouring.of["joint_prices"].start + slot, shifted, np.ones((n_agents, 1))

    @cached_property
    @quietly
    def slopes(self) -> tuple[Array, Array, Array]:
        """The rows by levels [zone, row, agent] and by colours, and the housed [zone, colour, agent]."""
        winners = self.state.winners
        by_levels, (by_colours, housed) = self._rows_by_bids(winners), self._by_profits(self.direct)
        for first, shifted, loadings in self._colours_in_bids():
            colours = slice(first, first + loadings.shape[1])
            by_colours[..., colours] += (
                by_levels if shifted is winners else self._rows_by_bids(shifted)
            ) @ loadings
            housed[:, colours] += self._housed_by_bids(shifted, loadings)
        return by_levels, by_colours, housed

    def _balances(self, by_rows: Array, housed: Array) -> Array:
        """The balances (11), [zone, n, agent], from slopes of the rows [zone, row, n] and of the housed."""
        economy, balances = self.state.economy, housed / self.state.housed
        if economy.holds_rents:
            balances += by_rows[:, self.totals.stop :].swapaxes(1, 2) @ economy.rent_members.T
        return balances

    def _balances_by_levels(self) -> Array:
        """[agent, agent]."""
        state, economy = self.state, self.state.economy
        flat = state.units.size, len(economy.counts)
        housed = self._housed_by_logsums.reshape(flat).T @ state.winners.reshape(flat) + np.diag(state.housed)
        balances = self._balances(self.slopes[0].sum(axis=0, keepdims=True), housed.T[None])[0].T
        anchored = np.flatnonzero(economy.anchor >= 0)
        balances[anchored, economy.anchor[anchored]] += 1
        return balances + np.diag(economy.mobility.elasticities)

    @cached_property
    @quietly
    def arrow(self) -> Arrow:
        """The Jacobian without the links between zones."""
        colouring, (by_levels, by_colours, housed) = self.colouring, self.slopes
        balances, n_agents = self._balances(by_colours, housed), housed.shape[2]
        own, city = slice(colouring.own), slice(colouring.own, colouring.count)
        corner = colouring.add_up(colouring.spread(by_levels[:, city], by_colours[:, city, city]))
        corner[:n_agents] = colouring.add_up(balances[:, city]).T
        corner[:n_agents, :n_agents] = self._balances_by_levels()
        is_feedback = np.arange(colouring.own) < colouring.of["zone_prices"].start
        return Arrow(
            blocks=by_colours[:, own, own] + np.diag(is_feedback),
            right=colouring.spread(by_levels[:, own], by_colours[:, own, city]),
            below=colouring.spread(balances[:, own], by_colours[:, city, own].swapaxes(1, 2)),
            corner=corner,
        )

    @quietly
    def jacobian(self) -> Jacobian:
        state, colouring, n = self.state, self.colouring, self.colouring.own
        links = []  # what each adds to the residuals, transposed, and how it answers to the unknowns
        if state.economy.has_spillovers:
            by_levels, by_colours = (slopes[:, self.totals] for slopes in self.slopes[:2])
            totals = by_zone(by_colours[..., :n], colouring.spread(by_levels, by_colours[..., n:]))
            inflow = self._on_rows(self.by["spill"][:, :n].swapaxes(1, 2))
            links.append((self._widened(inflow), self._widened(self._spread(totals))))
        if self.terms_reach:

            def shortfall(unknowns: Array) -> Array:
                point = state.point.like(unknowns)
                return (State(state.economy, point).condition("terms") - point.terms).reshape(-1)

            own_rows = np.eye(n)[colouring.of["terms"]] * np.ones((len(state.units), 1, 1))
            links.append(
                (self._widened(self._on_rows(own_rows)), derivative(shortfall, state.point.vector()))
            )
        arrow: Arrow | Headed = self.arrow
        if nests := state.economy.nests:
            diagonal = nests.weights * (1 + nests.strengths) + ~nests.counted
            arrow, shape = (
                Headed(diagonal.ravel(), self._by_nests(nests), self.arrow),
                (diagonal.size, len(state.point.vector())),
            )
            if not state.economy.holds_nests:
                links.append(
                    (aslinearoperator(sparse.eye_array(*shape)), linear_map(shape, self._of_nests(nests)))
                )
        if not links:
            return arrow
        inflows, outflows = zip(*links, strict=True)
        return Coupled(arrow, stacked(inflows).T, stacked(outflows))

    @quietly
    def forcing(self, subsidies: Iterable[tuple[Array | None, Array | None]]) -> LinearOperator:
        """The residuals by each zone's amount of each of these scaled subsidies, [residual, zone x subsidy].

        Each is a pattern of subsidies on bids, or else one on new units. It does not cover terms that reach.
        """
        state, nests, n_zones = self.state, self.state.economy.nests, len(self.state.units)
        by_rows, housed, shifts, added = zip(*starmap(self._forced, subsidies), strict=True)
        body = self._assembled(np.concatenate(by_rows, axis=2), np.concatenate(housed, axis=1))
        if nests is None:
            return body

        def of_nests(move: Array) -> Array:
            amounts, everyone = move.reshape(n_zones, len(shifts), -1), np.ones((len(state.housed), 1))
            bids = [
                (one, 0, amounts[:, n : n + 1] * everyone) for n, one in enumerate(shifts) if one is not None
            ]
            rises = self._nested(nests, bids, np.concatenate(added, axis=2) @ amounts)
            return (rises * -nests.weights[..., None]).reshape(self.colouring.head, -1)

        return stacked([linear_map((self.colouring.head, body.shape[1]), of_nests), body])

    def _assembled(self, rows: Array, housed: Array) -> LinearOperator:
        """[residual but the nests', zone x n], from slopes of rows [zone, row, n] and of the housed."""
        colouring, n = self.colouring, self.colouring.own
        balances, rows = self._balances(rows, housed), rows.swapaxes(1, 2)
        direct = by_zone(rows[..., :n], colouring.spread(balances, rows[..., n : colouring.count])).T
        if not self.state.economy.has_spillovers:
            return direct
        inflow = self._on_rows(self.by["spill"][:, :n].swapaxes(1, 2)).T
        return direct + inflow @ self._spread(by_zone(rows[..., self.totals]).T)

    def _forced(
        self, on_bids: Array | None, on_units: Array | None
    ) -> tuple[Array, Array, Array | None, Array]:
        """Rises in the rows [zone, row, 1] and the housed, P times those in bids, and the units added."""
        state, cutoffs = self.state, self.state.economy.cutoffs
        if on_units is not None:
            rises = state.economy.for_builders(on_units).reshape(len(on_units), -1, 1)
            return *self._by_profits(rises), None, self._added(rises)
        shifted, everyone = state.winners * on_bids, np.ones((len(state.housed), 1))
        if cutoffs:  # a subsidy also keeps more agents bidding
            shifted *= 1 - np.expm1(log_chances(cutoffs, state.rents)) / cutoffs.softness
        rows, housed = self._rows_by_bids(shifted) @ everyone, self._housed_by_bids(shifted, everyone)
        return rows, housed, shifted, 0 * state.units[..., None]

    def _on_rows(self, effects: Array) -> LinearOperator:
        """[zone x link, residual], from each link's effects on its zone's own rows, [zone, link, row]."""
        return by_zone(effects, np.zeros((*effects.shape[:2], self.colouring.border)))

    def _spread(self, totals: LinearOperator) -> LinearOperator:
        """From what moves the zones' own totals to the spillovers."""
        reaches, shape = self.state.economy.neighbourhoods.reaches, self.by["spill"][:, 0].shape

        def spread(values: Array, transposed: bool = False) -> Array:
            of_zones = values.reshape(*shape, *values.shape[1:])
            return spillovers(reaches, of_zones, transposed).reshape(values.shape)

        return linear_operator(
            totals.shape, lambda move: spread(totals @ move), lambda weights: totals.T @ spread(weights, True)
        )

    # The nests. A move has a column for each of n directions.

    def _widened(self, operator: LinearOperator) -> LinearOperator:
        """With columns of 0 for the nests."""
        head, width = self.colouring.head, operator.shape[1]
        return (
            operator @ aslinearoperator(sparse.eye_array(width, head + width, k=head)) if head else operator
        )

    @cached_property
    def _located(self) -> tuple[Array, Array, Array]:
        """N summed over types, summed over zones, and whole."""
        located = self.state.winners * self.state.units[..., None]
        return located.sum(axis=1), located.sum(axis=0), located

    def _nested(self, nests: Nests, bids: Sequence[Rise], added: Array) -> Array:
        """The rise in ln of each nest's residents, [nest, agent, n], with bids and the units `added`."""
        state, logsums, by_axis = self.state, _logsums(bids) + 0 * added, {}
        for axis in nests.members:
            total = _along(axis, self._housed_by_logsums).swapaxes(1, 2) @ _along(axis, logsums)
            total = total + _along(axis, state.winners).swapaxes(1, 2) @ _along(axis, added)
            for shifted, own, rise in bids:
                if shifted is state.winners and own == axis:
                    total = total + self._located[axis][..., None] * rise
                else:
                    located = (
                        self._located[2] if shifted is state.winners else shifted * state.units[..., None]
                    )
                    total = total + anp.einsum(f"zvh,{'zv'[own]}hn->{'zv'[axis]}hn", located, rise)
            by_axis[axis] = total
        return nests.totals(by_axis) / state.nested[..., None]

    def _of_nests(self, nests: Nests) -> Callable[[Array], Array]:
        """The rise in the nests' conditions with a move of all unknowns, beyond the diagonal's part."""
        state, colouring, n_agents = self.state, self.colouring, len(self.state.housed)
        runs, added = list(self._colours_in_bids()), self._added(self.direct)
        leaving = state.economy.mobility.elasticities * state.counts / (state.counts + nests.all_stayers)

        def times(move: Array) -> Array:
            own, levels = (
                move[: colouring.head].reshape(*nests.counted.shape, -1),
                move[-colouring.border :][:n_agents],
            )
            colours = product(colouring.in_zones, move).reshape(len(added), colouring.count, move.shape[1])
            terms, others = nests.on_bids(own), []
            terms[0] = terms.get(0, np.zeros((len(added), 1, 1))) + levels
            for first, shifted, loadings in runs:
                rise = loadings @ colours[:, first : first + loadings.shape[1]]
                if shifted is state.winners:
                    terms[0] = terms[0] + rise
                else:
                    others.append((shifted, 0, rise))
            bids = [*((state.winners, axis, rise) for axis, rise in terms.items()), *others]
            shares = self._nested(nests, bids, added @ colours) + leaving[:, None] * levels
            rises = (shares + own * nests.strengths[..., None]) * -nests.weights[..., None]
            return rises.reshape(colouring.head, -1)

        return times

    def _by_nests(self, nests: Nests) -> LinearOperator:
        """The other residuals by the nests' unknowns."""
        state, by_levels = self.state, self.slopes[0]
        (n_zones, n_rows, n_agents), by_options = (
            by_levels.shape,
            self._housed_by_logsums.reshape(state.units.size, -1).T,
        )

        def times(move: Array) -> Array:
            terms, n = nests.on_bids(move.reshape(*nests.counted.shape, -1)), move.shape[1]
            logsums = _logsums([(state.winners, axis, rise) for axis, rise in terms.items()])
            housed, rows = by_options @ logsums.reshape(-1, n), np.zeros((n_zones * n_rows, n))
            for axis, rise in terms.items():
                housed = housed + (self._located[axis][..., None] * rise).sum(axis=0)
                rows = rows + (
                    self._rows_by_cells @ rise.reshape(-1, n)
                    if axis
                    else (by_levels @ rise).reshape(rows.shape)
                )
            return joined([rows, housed / state.housed[:, None]])

        of_rows = self._assembled(
            np.eye(n_rows) * np.ones((n_zones, 1, 1)), np.zeros((n_zones, n_rows, n_agents))
        )
        of_housed = sparse.eye_array(n_agents, of_rows.shape[0], k=of_rows.shape[0] - self.colouring.border)
        parts = stacked([of_rows.T, aslinearoperator(of_housed)]).T
        return parts @ linear_map((parts.shape[1], self.colouring.head), times)

    @cached_property
    def _rows_by_cells(self) -> Array:
        """The rows' response to each bid, [zone x row, type x agent]."""
        winners = self.state.winners
        features = self.state.economy.features
        traits = np.c_[np.ones(winners.shape[2]), features["traits"]]
        by_traits = np.concatenate([self._by_logsums[..., None], self.by["traits"]], axis=3)
        slopes = (by_traits.reshape(-1, traits.shape[1]) @ traits.T).reshape(
            *by_traits.shape[:3], len(traits)
        )
        for name in features.keys() - {"traits"}:
            slopes += np.einsum("zcvn,zvhn->zcvh", self.by[name], features[name])
        if self.by_winners is not None:
            slopes[:, self.colouring.of["terms"]] += self.by_winners
        slopes *= winners[:, None]
        return slopes.reshape(-1, winners[0].size)


def _along(axis: int, values: Array) -> Array:
    """An array [zone, type, ...] with this one of the two axes first."""
    return anp.swapaxes(values, 0, 1) if axis else values


def _logsums(bids: Sequence[Rise]) -> Any:
    """[zone, type, n]."""
    return sum(_along(axis, _along(axis, shifted) @ rise) for shifted, axis, rise in bids)

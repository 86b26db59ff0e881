"""Exact derivatives of the system's residuals, at the cost of a few auctions.

Only the auction is differentiated by hand, because it holds nearly all of the work:

    d logsum = sum_h P[h] d bid[h]
    d rent   = damping d logsum
    d P[h]   = P[h] d bid[h] - displaced[h] d logsum

Every other condition sees the auction through profits, rents and P, and autograd differentiates it by those.
A zone's part in a condition depends on that zone alone, so one backward pass gives the same row for all zones
at once.

That may not be true of the mechanisms' terms, and a wrong guess would be a wrong Jacobian. So each time, one
more pass with random weights tests it. Terms that fail become links between zones, beside the arrow.
So do spillovers, and the nests of attachment, whose products with a move take a few passes over the winners.

A pattern of rises in bids always comes multiplied by P, under the name `shifted`. So P itself stands for a
rise of 1 in every type. A *move* has a column for each of n directions.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rbsm_opt.land.arithmetic import joined, product, quietly
from rbsm_opt.land.arrow import Arrow, Coupled, derivative, linear_map, stacked
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.mechanisms.attachment import Nests
from rbsm_opt.land.mechanisms.neighbours import spillovers
from rbsm_opt.land.system import OF_CITY, OF_ZONES, Point, State, bid_rises, charges

REGULARISER = 1e-12  # on the diagonal of binding limits, which may repeat one another
Jacobian = Arrow | Coupled
Slopes = dict[str, Array]  # of one row, by the names of a state's quantities
Rise = tuple[Array, int, Array]  # of bids: `shifted`, an axis, and how much along it [zone or type, agent, n]


def jacobian(state: State) -> Jacobian:
    return Linearisation(state).jacobian()


class Colouring:
    """The unknowns other than nests and levels, in *colours*: sets of which no two bear on the same zone.

    The same colours serve for their conditions. A zone's `own` unknowns come first, and then the city's.
    """

    def __init__(self, economy: Economy) -> None:
        self.zeros = zeros = Point.zeros(economy)
        self.border = sum(getattr(zeros, name).size for name in OF_CITY)
        self.size = len(zeros.vector())
        numbered = zeros.like(np.arange(self.size))
        places = {name: getattr(numbered, name) for name in OF_ZONES}
        places["rho"] = np.tile(numbered.rho, (len(economy.stock), 1))
        places["joint_prices"] = np.append(numbered.joint_prices, self.size)[economy.joint_limits.occupants]
        self.places = np.hstack(list(places.values()))  # [zone, colour]: in the vector. None is one too far
        self.of: dict[str, slice] = {}  # the colours of each unknown
        self.seeds: dict[str, dict[int, Array]] = {}  # for each of them, the values that are 1 in it alone
        self.count = 0
        for name, colours in places.items():
            own = getattr(numbered, name)
            marks = (np.bincount(colour, minlength=self.size)[own] for colour in colours.T)
            self.seeds[name] = {colour: 1.0 * (mark > 0) for colour, mark in enumerate(marks, self.count)}
            self.of[name] = slice(self.count, self.count + colours.shape[1])
            self.count += colours.shape[1]
        self.levels = slice(numbered.levels[0], numbered.levels[-1] + 1)
        self.own = self.of["rho"].start
        self.city = self.places[:, self.own :] - (self.size - self.border)  # among the city's unknowns

    def points(self, unknown: str) -> dict[int, Point]:
        """An unknown's seeds, with 0 for all other unknowns."""
        return {n: replace(self.zeros, **{unknown: seed}) for n, seed in self.seeds[unknown].items()}

    def spread(self, levels: Array, colours: Array) -> Array:
        """[zone, n, city's unknown], from [zone, n, agent] and [zone, n, city's colour]."""
        border = np.zeros((*levels.shape[:2], self.border + 1))
        border[..., : levels.shape[2]] = levels
        np.put_along_axis(border, self.city[:, None], colours, axis=2)
        return border[..., :-1].copy()

    def add_up(self, values: Array) -> Array:
        """[city's unknown, n], from [zone, city's colour, n]."""
        return (_placing(self.city, self.border + 1) @ values.reshape(-1, values.shape[2]))[:-1]

    def pattern(self) -> tuple[Positions, Positions, Mask]:
        """The row and column of each of an arrow's entries, and whether it can be other than 0."""
        n_agents, everywhere = len(self.zeros.levels), np.ones((*self.places.shape, self.count))
        sides = self.spread(np.ones((*self.places.shape, n_agents)), everywhere[..., self.own :])
        corner = self.add_up(sides[:, self.own :]) + np.eye(self.border)  # joint limits meet in shared zones
        corner[:n_agents] = 1.0
        blocks, sides = everywhere[:, : self.own, : self.own], sides[:, : self.own]
        ones = Arrow(self.zeros.nests.ravel(), blocks, sides, sides, np.sign(corner))
        numbers = np.arange(self.size), np.zeros(self.size)
        rows, columns = ones.combined(*numbers).entries(), ones.T.combined(*numbers).T.entries()
        return rows.astype(np.intp), columns.astype(np.intp), ones.entries() > 0

    @cached_property
    def placing(self) -> sparse.csc_array:
        """[unknown, zone x colour]: 1 for the zone's unknown of that colour."""
        return _placing(self.places, self.size + 1)[:-1]


def _placing(places: Positions, size: int) -> sparse.csc_array:
    """The matrix that adds values up at these places of a vector."""
    entries = np.ones(places.size), places.ravel(), np.arange(places.size + 1)
    return sparse.csc_array(entries, (size, places.size))


def _block_diagonal(blocks: Array) -> sparse.bsr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))


@dataclass(frozen=True, eq=False)
class Causes:
    """What moves each zone's market, such as its unknowns or its subsidies, by what one unit of it adds."""

    profits: Array  # [zone, type x supplier, cause], at given rents
    bids: list[tuple[slice, Array, Array]]  # for runs of causes: `shifted`, and loadings [agent, cause]


class Linearisation:
    """Each zone's part in some rows, [zone, row, ...], by what it depends on.

    The rows are the colours of the conditions, then the zone's own totals, then the rules for the rent level.
    """

    @quietly
    def __init__(self, state: State) -> None:
        self.state, self.colouring = state, Colouring(state.economy)
        economy, bidding, n_zones = state.economy, state.auction, len(state.economy.stock)
        self._damping = bidding.damping * np.ones(state.rents.shape)
        self._displaced = state.winners if bidding.displaced is None else bidding.displaced
        self._everyone = np.ones((len(economy.counts), 1))
        n_totals = len(economy.neighbourhoods.reaches) if economy.has_spillovers else 0
        n_rules = len(economy.rent_groups) if economy.holds_rents else 0
        self._totals = slice(self.colouring.count, self.colouring.count + n_totals)

        profits, rents = {"profits": state.profits}, {"rents": state.rents}
        spill = {"spill": state.mix.spill} if economy.has_spillovers else {}
        shapes = {name: values.shape[1:] for name, values in (profits | rents | spill).items()}
        self.by = {name: np.zeros((n_zones, self._totals.stop + n_rules, *shapes[name])) for name in shapes}
        self.by_winners: dict[int, Array] = {}  # for the few rows that depend on them, [zone, type, agent]

        mix = profits | spill | {"traits": state.traits}  # these stand for the winners, and are far fewer
        joint = profits | ({"winners": state.winners} if economy.joint_limits.weighs_agents else {})
        needs = {"zone_prices": profits, "cap_gaps": rents, "rho": profits, "joint_prices": joint}
        if economy.inertia < 1:
            needs["attributes"] = mix
        for unknown, inputs in needs.items():
            self._add(self._of_condition(unknown, inputs))
        totals = dict(enumerate(np.eye(n_totals)[:, None].repeat(n_zones, axis=1), self._totals.start))
        self._add(self._passes(attrgetter("mix.totals"), totals, mix))
        rules = dict(enumerate(np.eye(n_rules), self._totals.stop))
        self._add(self._passes(attrgetter("excess_rents"), rules, profits | rents))
        self.terms_reach = not (economy.holds_terms or self._add_local_terms())

    def _passes(self, function: Callable, seeds: dict[int, Array], inputs: Slopes) -> dict[int, Slopes]:
        """By row, the slopes of a function of the state, weighted by that row's seed."""
        if not seeds:
            return {}
        backward = autograd.make_vjp(lambda given: function(self.state.given(**given)))(inputs)[0]
        return {row: backward(seed) for row, seed in seeds.items()}

    def _of_condition(self, unknown: str, inputs: Slopes) -> dict[int, Slopes]:
        return self._passes(methodcaller("condition", unknown), self.colouring.seeds[unknown], inputs)

    def _add(self, rows: dict[int, Slopes]) -> None:
        traits = self.state.economy.neighbourhoods.of_agents
        for row, slopes in rows.items():
            for name in slopes.keys() & self.by:
                self.by[name][:, row] = slopes[name]
            if "winners" in slopes:
                self.by_winners[row] = slopes["winners"]
            elif "traits" in slopes and slopes["traits"][..., traits.any(axis=0)].any():
                self.by_winners[row] = np.tensordot(slopes["traits"], traits.T, 1)

    def _terms_at(self, unknowns: Array, **given: Array) -> Array:
        """The terms' condition without its own unknown, which is 1 on the diagonal."""
        point = self.state.point.like(unknowns)
        state = self.state.given(point=point, **given) if given else State(self.state.economy, point)
        return state.condition("terms") - point.terms

    def _add_local_terms(self) -> bool:
        """Fill in the terms' rows, if each zone's depend on its own building, rents and winners alone."""
        state = self.state
        if state.economy.terms.span_zones:
            return False
        weights = np.random.default_rng(0).uniform(1, 2, state.point.terms.shape)
        inputs = {name: getattr(state, name) for name in ("profits", "rents", "winners")}
        inputs["unknowns"] = state.point.vector()
        whole = autograd.make_vjp(lambda given: self._terms_at(**given))(inputs)[0](weights)
        used = {name: inputs[name] for name, slopes in whole.items() if slopes.any()}
        if "unknowns" in used or not used:  # levels and attributes, say; or a term that is constant here
            return not used
        rows = self._of_condition("terms", used)
        for name in used:
            total = np.einsum("zc,cz...->z...", weights, [slopes[name] for slopes in rows.values()])
            if not np.abs(total - whole[name]).max() <= 1e-11 * np.abs(whole[name]).max():
                return False
        self._add(rows)
        return True

    # The auction

    @cached_property
    def _by_logsums(self) -> Array:
        """The rows' response to each option's logsum, [zone, row, type]."""
        economy = self.state.economy
        by_rents = self.by["profits"] @ (economy.ratio * economy.directions) + self.by["rents"]
        by_logsums = by_rents * self._damping[:, None]
        for row, slopes in self.by_winners.items():
            by_logsums[:, row] -= np.einsum("zvh,zvh->zv", slopes, self._displaced)
        return by_logsums

    def _by_bids(self, shifted: Array) -> Array:
        """The rows' response to each cluster's bids in the zone, [zone, row, agent]."""
        response = self._by_logsums @ shifted
        for row, slopes in self.by_winners.items():
            response[:, row] += np.einsum("zvh,zvh->zh", slopes, shifted)
        return response

    @cached_property
    def _by_levels(self) -> Array:
        return self._by_bids(self.state.winners)

    @cached_property
    def _units_by_profits(self) -> Array:
        """[zone, type, supplier]."""
        state = self.state
        return autograd.grad(lambda profits: state.given(profits=profits).units.sum())(state.profits)

    def _added(self, causes: Causes) -> Array:
        """The rise in units at given rents, [zone, type, cause]."""
        slopes = self._units_by_profits
        return (slopes[:, :, None] @ causes.profits.reshape(*slopes.shape, causes.profits.shape[2]))[:, :, 0]

    @cached_property
    def _located_by_logsums(self) -> Array:
        """[zone, type, agent]. A higher logsum draws new units, but it lowers each other bidder's chance."""
        state = self.state
        drawn = state.economy.ratio * self._damping * (self._units_by_profits @ state.economy.directions)
        if self._displaced is state.winners:
            return state.winners * (drawn - state.units)[..., None]
        return state.winners * drawn[..., None] - self._displaced * state.units[..., None]

    def _effects(self, causes: Causes) -> tuple[Array, Array]:
        """The rise in the rows [zone, row, cause], and in the agents housed [zone, agent, cause]."""
        state, by_profits = self.state, self.by["profits"]
        rows = by_profits.reshape(*by_profits.shape[:2], causes.profits.shape[1]) @ causes.profits
        housed = _summed(0, state.winners, self._added(causes))
        for run, shifted, loadings in causes.bids:
            by_bids = self._by_levels if shifted is state.winners else self._by_bids(shifted)
            rows[..., run] += by_bids @ loadings
            housed[..., run] += _summed(0, self._located_by_logsums, shifted @ loadings)
            housed[..., run] += _summed(0, shifted, state.units[..., None]) * loadings
        return rows, housed

    def _balances(self, rows: Array, housed: Array) -> Array:
        """The rise in the balances (11), [..., agent, n], with those in the rows and in the housed."""
        economy, balances = self.state.economy, housed / self.state.housed[:, None]
        if economy.holds_rents:
            return balances + economy.rent_members @ rows[..., self._totals.stop :, :]
        return balances

    # The unknowns

    @cached_property
    def direct(self) -> Array:
        """Profits by each colour at given rents, [zone, type x supplier, colour]. The charges are linear."""
        direct = np.zeros((len(self.state.units), self.state.profits[0].size, self.colouring.count))
        for unknown in "terms", "zone_prices", "rho", "joint_prices":
            for colour, point in self.colouring.points(unknown).items():
                direct[..., colour] = -charges(self.state.economy, point).reshape(direct.shape[:2])
        return direct

    @cached_property
    def _colours(self) -> Causes:
        economy, colouring, winners = self.state.economy, self.colouring, self.state.winners
        bids = [(colouring.of["attributes"], winners, economy.tastes)]
        n_types, n_clusters = economy.terms.of_bids.shape[1:]
        for v in range(n_types):
            first = colouring.of["terms"].start + v * n_clusters
            shifted = winners if n_types == 1 else winners * np.eye(n_types)[v, :, None]
            loadings = self._everyone if n_clusters == 1 else np.eye(n_clusters)
            bids.append((slice(first, first + n_clusters), shifted, loadings))
        prices = colouring.points("joint_prices") if economy.joint_limits.weighs_agents else {}
        for colour, point in (colouring.points("cap_gaps") | prices).items():
            bids.append((slice(colour, colour + 1), winners * sum(bid_rises(economy, point)), self._everyone))
        return Causes(self.direct, bids)

    @cached_property
    def _by_colours(self) -> tuple[Array, Array]:
        return self._effects(self._colours)

    def _balances_by_levels(self) -> Array:
        """[agent, agent]."""
        state, economy = self.state, self.state.economy
        flat = state.units.size, len(economy.counts)
        housed = self._located_by_logsums.reshape(flat).T @ state.winners.reshape(flat)
        balances = self._balances(self._by_levels.sum(axis=0), housed + np.diag(state.housed))
        anchored = np.flatnonzero(economy.anchor >= 0)
        balances[anchored, economy.anchor[anchored]] += 1
        return balances + np.diag(economy.mobility.elasticities)

    @cached_property
    @quietly
    def arrow(self) -> Arrow:
        """The Jacobian without the links between zones."""
        colouring, nests, (rows, housed) = self.colouring, self.state.economy.nests, self._by_colours
        balances, n_agents = self._balances(rows, housed).swapaxes(1, 2), housed.shape[1]
        own, city = slice(colouring.own), slice(colouring.own, colouring.count)
        corner = colouring.add_up(colouring.spread(self._by_levels[:, city], rows[:, city, city]))
        corner[:n_agents] = colouring.add_up(balances[:, city]).T
        corner[:n_agents, :n_agents] = self._balances_by_levels()
        is_feedback = np.arange(colouring.own) < colouring.of["zone_prices"].start
        return Arrow(
            head=(nests.weights * (1 + nests.strengths) + ~nests.counted).ravel() if nests else np.zeros(0),
            blocks=rows[:, own, own] + np.diag(is_feedback),
            right=colouring.spread(self._by_levels[:, own], rows[:, own, city]),
            below=colouring.spread(balances[:, own], rows[:, city, own].swapaxes(1, 2)),
            corner=corner,
        )

    @quietly
    def jacobian(self) -> Jacobian:
        economy, colouring, size = self.state.economy, self.colouring, self.colouring.size
        arrow: Jacobian = self.arrow
        links: list[tuple[Any, LinearOperator]] = []  # what each adds to the residuals, and what moves it
        if economy.has_spillovers:
            effects = colouring.placing @ _block_diagonal(self.by["spill"][:, : colouring.count])
            links.append((effects, self._spill()))
        if self.terms_reach:
            slopes = derivative(lambda unknowns: self._terms_at(unknowns).ravel(), self.state.point.vector())
            links.append((_placing(colouring.places[:, colouring.of["terms"]], size), slopes))
        if economy.nests and not economy.holds_nests:
            shares = sparse.eye_array(len(self.arrow.head), size, format="csr")
            arrow = Coupled(arrow, linear_map(shares.T.shape, self._by_nests), shares, is_one_way=True)
            links.append((shares.T, linear_map(shares.shape, self._of_nests)))
        if not links:
            return arrow
        inflows, outflows = zip(*links, strict=True)
        return Coupled(arrow, sparse.hstack(inflows, format="csc"), stacked(outflows))

    def _spill(self) -> LinearOperator:
        """The spillovers by the unknowns, [zone x sum, unknown]."""
        reaches, by_levels = self.state.economy.neighbourhoods.reaches, self._by_levels[:, self._totals]
        totals = _block_diagonal(self._by_colours[0][:, self._totals]).tocsr() @ self.colouring.placing.T
        levels, by_levels = self.colouring.levels, by_levels.reshape(totals.shape[0], -1)
        transposed = totals.T

        def spread(values: Array, backwards: bool) -> Array:
            of_zones = values.reshape(-1, len(reaches), values.shape[1])
            return spillovers(reaches, of_zones, backwards).reshape(values.shape)

        def back(weights: Array) -> Array:
            on_totals = spread(weights, True)
            move = transposed @ on_totals
            move[levels] += by_levels.T @ on_totals
            return move

        return linear_map(totals.shape, lambda x: spread(totals @ x + by_levels @ x[levels], False), back)

    # Subsidies

    @quietly
    def forcing(self, subsidies: Iterable[tuple[Array | None, Array | None]]) -> LinearOperator:
        """The residuals by each zone's amount of each of these scaled subsidies, [residual, zone x subsidy].

        Each is a pattern of subsidies on bids, or else one on new units. It does not cover terms that reach.
        """
        economy, n_zones, patterns = self.state.economy, len(self.state.units), list(subsidies)
        reached = self._displaced / self._damping[..., None]  # a subsidy also keeps more agents bidding
        causes = Causes(np.zeros((n_zones, self.state.profits[0].size, len(patterns))), [])
        for n, (on_bids, on_units) in enumerate(patterns):
            if on_bids is not None:
                causes.bids.append((slice(n, n + 1), reached * on_bids, self._everyone))
            elif on_units is not None:
                causes.profits[..., n] = economy.for_builders(on_units).reshape(n_zones, -1)
        rows, housed = self._effects(causes)
        housed = housed.swapaxes(0, 1).reshape(len(self._everyone), -1)

        def times(move: Array) -> Array:
            amounts = move.reshape(n_zones, len(patterns), -1)
            nests = self._nested(causes, amounts, {}) if economy.nests else move[:0]
            return self._residuals(rows @ amounts, housed @ move, nests)

        return linear_map((self.colouring.size, housed.shape[1]), times)

    def _residuals(self, rows: Array, housed: Array, nests: Array) -> Array:
        """[residual, n], from rises in the rows [zone, row, n], the housed and the nests' conditions."""
        economy, colouring, n = self.state.economy, self.colouring, housed.shape[1]
        if economy.has_spillovers:
            rows = rows + self.by["spill"] @ spillovers(economy.neighbourhoods.reaches, rows[:, self._totals])
        zones, city = np.zeros((len(rows) * colouring.own, n)), np.zeros((colouring.border - len(housed), n))
        uncoloured = joined([nests, zones, self._balances(rows.sum(axis=0), housed), city])
        return uncoloured + product(colouring.placing, rows[:, : colouring.count].reshape(-1, n))

    # The nests

    @cached_property
    def _nests(self) -> Nests:
        assert self.state.economy.nests is not None
        return self.state.economy.nests

    @cached_property
    def _located(self) -> tuple[Array, Array, Array]:
        """N summed over types, summed over zones, and whole."""
        located = self.state.winners * self.state.units[..., None]
        return located.sum(axis=1), located.sum(axis=0), located

    def _nested(self, causes: Causes, amounts: Array, rises: dict[int, Array]) -> Array:
        """The rise in the nests' conditions by way of their residents, [nest x agent, n].

        There are `amounts` [zone, cause, n] of the causes, and `rises` in all bids along each axis.
        """
        state, nests, bids = self.state, self._nests, list[Rise]()
        for run, shifted, loadings in causes.bids:
            if shifted is state.winners:
                rises[0] = rises.get(0, 0.0) + loadings @ amounts[:, run]
            else:
                bids.append((shifted, 0, loadings @ amounts[:, run]))
        bids += [(state.winners, axis, rise) for axis, rise in rises.items()]
        added, by_axis = self._added(causes) @ amounts, {}
        logsums = _logsums(bids) + 0 * added
        for axis in nests.members:
            indirect = _summed(axis, self._located_by_logsums, logsums) + _summed(axis, state.winners, added)
            by_axis[axis] = sum((self._won(axis, *bid) for bid in bids), indirect)
        conditions = nests.totals(by_axis) * (-nests.weights / state.nested)[..., None]
        return conditions.reshape(-1, added.shape[2])

    def _won(self, axis: int, shifted: Array, own: int, rise: Array) -> Array:
        """N times a `Rise` of bids, as totals [zone or type, agent, n]."""
        if shifted is self.state.winners and own == axis:
            return self._located[axis][..., None] * rise
        located = self._located[2] if shifted is self.state.winners else shifted * self.state.units[..., None]
        return anp.einsum(f"zvh,{'zv'[own]}hn->{'zv'[axis]}hn", located, rise)

    def _of_nests(self, move: Array) -> Array:
        """The rise in the nests' conditions with a move of all unknowns, beyond the arrow's part."""
        state, nests, levels = self.state, self._nests, move[self.colouring.levels]
        colours = product(self.colouring.placing.T, move).reshape(*self.colouring.places.shape, move.shape[1])
        own = move[: nests.counted.size].reshape(*nests.counted.shape, -1)
        rises = nests.on_bids(own)
        rises[0] = rises.get(0, 0.0) + levels
        leaving = state.economy.mobility.elasticities * state.counts / (state.counts + nests.all_stayers)
        direct = (leaving[:, None] * levels + own * nests.strengths[..., None]) * nests.weights[..., None]
        return self._nested(self._colours, colours, rises) - direct.reshape(-1, move.shape[1])

    def _by_nests(self, move: Array) -> Array:
        """The rise in the other residuals with a move of the nests' unknowns."""
        state, nests, n = self.state, self._nests, move.shape[1]
        rises = nests.on_bids(move.reshape(*nests.counted.shape, n))
        logsums = _logsums([(state.winners, axis, rise) for axis, rise in rises.items()])
        housed = self._located_by_logsums.reshape(state.units.size, -1).T @ logsums.reshape(-1, n)
        housed = housed + sum((self._located[axis][..., None] * x).sum(axis=0) for axis, x in rises.items())
        rows: Any = self._by_levels @ rises[0] if 0 in rises else 0.0
        if 1 in rises:
            rows = rows + (self._by_cells @ rises[1].reshape(-1, n)).reshape(*self._by_levels.shape[:2], n)
        return self._residuals(rows, housed, 0 * move)

    @cached_property
    def _by_cells(self) -> Array:
        """The rows' response to each bid, [zone x row, type x agent]."""
        winners = self.state.winners
        response = self._by_logsums[..., None] * winners[:, None]
        for row, slopes in self.by_winners.items():
            response[:, row] += slopes * winners
        return response.reshape(-1, winners[0].size)


def _along(axis: int, values: Array) -> Array:
    """An array [zone, type, ...] with this one of the two axes first."""
    return anp.swapaxes(values, 0, 1) if axis else values


def _summed(axis: int, cells: Array, values: Array) -> Array:
    """`cells` [zone, type, agent] times `values` [zone, type, n], as totals [zone or type, agent, n]."""
    return anp.swapaxes(anp.swapaxes(_along(axis, values), 1, 2) @ _along(axis, cells), 1, 2)


def _logsums(bids: Sequence[Rise]) -> Any:
    """[zone, type, n]."""
    return sum(_along(axis, _along(axis, shifted) @ rise) for shifted, axis, rise in bids)

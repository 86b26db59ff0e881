"""Exact derivatives of the reduced system's residuals, at the cost of a few auctions.

A residual other than a balance (11) depends on the unknowns only through new units and through the means,
in each option, of the winners' traits and tastes. So each is first differentiated with respect to those
(`Rows`), and one chain rule then serves them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbsm_opt.land.arrow import Arrow
from rbsm_opt.land.auction import option_means
from rbsm_opt.land.data import Array
from rbsm_opt.land.supply import Usage, excess_output
from rbsm_opt.land.system import State, inequalities, quietly

EVERYWHERE = slice(None)  # of zones
REGULARISER = 1e-12  # on the diagonal of binding limits, which may repeat one another


@dataclass(frozen=True, eq=False)
class Rows:
    """Derivatives of each zone's part in some residuals."""

    on_new: Array  # [zone, row, type, supplier]: with respect to ln S
    on_means: Array | None = None  # [zone, row, type, feature]: with respect to the winners' mean features


def jacobian(state: State) -> Arrow:
    return Linearisation(state).matrix()


def active_jacobian(state: State) -> Arrow:
    """The Jacobian at an equilibrium, in which a limit with slack keeps its shadow price at 0."""
    limit = inequalities(state.economy)
    slack = limit & (state.point.vector() <= state.residuals.vector())
    return jacobian(state).combined(1.0 - slack, np.where(slack, 1.0, REGULARISER * limit))


class Linearisation:
    """Columns are the levels, and the "narrow" rest: a zone's own unknowns, rho and the wide prices."""

    @quietly
    def __init__(self, state: State) -> None:
        self.state, self.economy, point = state, state.economy, state.point
        economy, winners = self.economy, state.auction.winners
        sizes = [
            part.shape[-1] for part in (point.attributes, point.adjustments, point.zone_prices, point.rho)
        ]
        self.ends = np.cumsum([*sizes, len(point.wide_prices)])
        self.anticipates = economy.adjusts_costs and economy.anticipation > 0
        traits = economy.neighbourhoods.of_agents
        self.features = np.hstack([traits, economy.tastes]) if self.anticipates else traits
        self.means = option_means(winners, self.features)
        self.mean_tastes = option_means(winners, economy.tastes)
        # How bids move with each wide price that weighs agents: its narrow column, its zones, the shifts.
        self.bid_shifts = [
            (self.ends[3] + c, span, -economy.limits.wide_on_located[c][span] / economy.ratio)
            for c, span in economy.limits.spans.items()
        ]
        self.direct = self._direct_effects()

    def _direct_effects(self) -> Array:
        """d ln S by narrow column at given rents, [zone, type, supplier, column]."""
        economy, ends, shape = self.economy, self.ends, self.state.new.shape
        direct = np.zeros((*shape, ends[-1]))
        if economy.adjusts_costs:
            direct[..., ends[0] : ends[1]] = np.eye(ends[1] - ends[0]).reshape(*shape[1:], -1)
        direct[..., ends[1] : ends[2]] = -economy.limits.zone_weights.transpose(0, 2, 1)[:, :, None]
        direct[..., ends[2] : ends[3]] = -economy.members
        direct[..., ends[3] :] = -np.moveaxis(economy.limits.wide_on_new, 0, -1)
        return direct

    def zone_rows(self) -> list[Rows]:
        """Attributes, cost adjustments and zone limits, without the unknown's own coefficient of 1."""
        state, weight = self.state, self.economy.inertia - 1
        feedback = [
            self._attribute_rows(),
            *([self._adjustment_rows()] if self.economy.adjusts_costs else []),
        ]
        slopes = slack_slopes(self.economy.limits.zone_weights, state.zone_usage)
        return [
            *(Rows(weight * r.on_new, None if r.on_means is None else weight * r.on_means) for r in feedback),
            Rows(slopes[..., None] * state.new[:, None]),
        ]

    def city_rows(self) -> Rows:
        """Suppliers' shares, wide limits through new units, and type means."""
        state, economy, new = self.state, self.economy, self.state.new
        log_totals = excess_output(economy, state.log_new) + np.log(economy.totals)
        of_total = np.exp(state.log_new - economy.members @ log_totals)
        slopes = slack_slopes(economy.limits.wide_on_new, state.wide_usage)
        rows = [of_total[:, None] * economy.members.T[:, None], slopes.swapaxes(0, 1) * new[:, None]]
        if economy.links_zones:
            rows.append(-np.eye(new[0].size).reshape(-1, *new.shape[1:]) * new[:, None] / len(new))
        return Rows(np.concatenate(rows, axis=1))

    def _attribute_rows(self) -> Rows:
        """Eq. 21."""
        mix, n = self.state.mix, self.ends[0]
        on_new = mix.marginal.transpose(0, 2, 1)[..., None] * mix.new_shares[:, None]
        weights = mix.sizes[:, :, None] * mix.shares[:, None]
        return Rows(on_new, weights[..., None] * np.eye(n, self.features.shape[1])[:, None])

    def _adjustment_rows(self) -> Rows:
        """`supply.cost_adjustments`. Row (v, j) is differentiated by the output of supplier i in type u."""
        economy, mix, new = self.economy, self.state.mix, self.state.new
        n_zones, n_types, n_suppliers = new.shape
        same_type, same_supplier = np.eye(n_types), np.eye(n_suppliers)
        scale, scope_zone, scope_type = (1 + economy.anticipation) * economy.economies
        own = (same_type[..., None] * (scale - scope_zone - scope_type) + scope_zone) * new[:, None]
        rows = (n_zones, n_types * n_suppliers, n_types, -1)
        if not self.anticipates:
            return Rows(np.einsum("zvuj,ji->zvjui", own, same_supplier).reshape(rows))

        factor, is_mean = economy.anticipation * economy.ratio, economy.neighbourhoods.is_mean
        exposure = factor * np.einsum("zuj,zum->zjm", mix.new_shares, self.mean_tastes)
        own += factor * np.einsum("zvm,zum,zuj->zvuj", mix.marginal, self.mean_tastes, mix.new_shares)
        dilution = np.einsum("zjm,zvm->zvj", is_mean * exposure, mix.marginal)
        dilution = dilution[..., None] + dilution.transpose(0, 2, 1)[:, None]
        on_new = np.einsum("zvuj,ji->zvjui", own, same_supplier)
        on_new -= dilution[..., None] * mix.new_shares[:, None, None]
        spread = same_type[..., None] * mix.sizes[:, None, None] - is_mean * mix.shares[:, None, :, None]
        on_traits = np.einsum("zjm,zvum->zvjum", exposure, spread)
        on_tastes = factor * np.einsum("zvm,zuj->zvjum", mix.marginal, mix.new_shares)
        return Rows(on_new.reshape(rows), np.concatenate([on_traits, on_tastes], axis=-1).reshape(rows))

    def through_bids(self, rows: Rows, winners: Array, span: slice = EVERYWHERE) -> Array:
        """The rows' response to each cluster's bids in the zone, [zone, row, agent].

        `winners` is P for a rise of 1 in every type, or P times any other pattern of rises, in `span`.
        """
        on_rents = self.economy.ratio * rows.on_new[span].sum(axis=3)
        if rows.on_means is None:
            return on_rents @ winners
        on_means = rows.on_means[span]
        response = (on_rents - np.einsum("zrvf,zvf->zrv", on_means, self.means[span])) @ winners
        for f in np.flatnonzero(self.features.any(axis=0)):
            response += (np.ascontiguousarray(on_means[..., f]) @ winners) * self.features[:, f]
        return response

    def columns(self, rows: Rows) -> tuple[Array, Array]:
        """The rows in the narrow columns, [zone, row, column], and in the levels, [zone, row, agent]."""
        winners, (n_zones, n_rows), offers = (
            self.state.auction.winners,
            rows.on_new.shape[:2],
            self.state.new[0].size,
        )
        narrow = rows.on_new.reshape(n_zones, n_rows, offers) @ self.direct.reshape(n_zones, offers, -1)
        levels = self.through_bids(rows, winners)
        narrow[..., : self.ends[0]] += option_means(levels, self.economy.tastes)
        for column, span, shift in self.bid_shifts:
            narrow[span, :, column] += self.through_bids(rows, winners[span] * shift, span).sum(axis=2)
        return narrow, levels

    def city_columns(self, rows: Rows) -> tuple[Array, Array]:
        """Rows summed over zones: in each zone's own columns, [zone, row, column], and in the city's."""
        winners, n, n_zones = self.state.auction.winners, self.ends[2], len(self.direct)
        offers = self.state.new[0].size
        on_new = rows.on_new.reshape(n_zones, rows.on_new.shape[1], offers)
        direct = self.direct.reshape(n_zones, offers, self.ends[-1])
        levels = self.through_bids(rows, winners)
        own, shared = on_new @ direct[..., :n], np.tensordot(on_new, direct[..., n:], ((0, 2), (0, 1)))
        own[..., : self.ends[0]] += option_means(levels, self.economy.tastes)
        for column, span, shift in self.bid_shifts:
            shared[:, column - n] += self.through_bids(rows, winners[span] * shift, span).sum(axis=(0, 2))
        return own, np.hstack([levels.sum(axis=0), shared])

    @cached_property
    def _unit_responses(self) -> tuple[Array, Array]:
        """d(U P) / P at a given own bid: by the option's rent, and by [zone, narrow column, type]."""
        state, economy = self.state, self.economy
        # A higher rent draws new units, but it also lowers each other bidder's chance.
        on_rents = economy.ratio * state.new.sum(axis=2) - state.units
        moved = np.einsum("zvj,zvjc->zcv", state.new, self.direct)
        moved[:, : self.ends[0]] += on_rents[:, None] * self.mean_tastes.transpose(0, 2, 1)
        for column, span, shift in self.bid_shifts:
            moved[span, column] += on_rents[span] * (state.auction.winners[span] * shift).sum(axis=2)
        return on_rents, moved

    def located_columns(self, weighted: Array, span: slice) -> tuple[Array, Array]:
        """Derivatives of each cluster's sum of U * `weighted` over `span`. `weighted` is P times constants.

        Returns the narrow columns, [zone, column, cluster], and the levels, [cluster, agent].
        """
        economy, units, winners = self.economy, self.state.units[span], self.state.auction.winners[span]
        on_rents, moved = (response[span] for response in self._unit_responses)
        narrow = moved @ weighted
        in_zone = units[:, None] @ weighted
        narrow[:, : self.ends[0]] += in_zone * economy.tastes.T
        for c, other in economy.limits.spans.items():
            if other.start < span.stop and span.start < other.stop:
                charged = weighted * economy.limits.wide_on_located[c][span]
                narrow[:, self.ends[3] + c] -= (units[:, None] @ charged)[:, 0] / economy.ratio
        flat = (units.size, -1)
        levels = (weighted * on_rents[..., None]).reshape(flat).T @ winners.reshape(flat)
        return narrow, levels + np.diag(in_zone.sum(axis=(0, 1)))

    @quietly
    def matrix(self) -> Arrow:
        state, economy, ends = self.state, self.economy, self.ends
        n_zones, n_agents, n = len(state.new), len(economy.counts), ends[2]
        n_means = len(state.point.type_means)
        narrow, levels = (
            np.concatenate(p, axis=1) for p in zip(*map(self.columns, self.zone_rows()), strict=True)
        )
        blocks = narrow[..., :n] + np.diag(np.arange(n) < ends[1])
        right = np.concatenate([levels, narrow[..., n:], np.zeros((n_zones, n, n_means))], axis=2)
        if n_means:
            linked = (1 + economy.anticipation) * np.tile(economy.economies[2], state.new.shape[1])
            right[:, ends[0] : ends[1], -n_means:] = np.diag((economy.inertia - 1) * n_zones * linked)

        housed_narrow, housed_levels = self.located_columns(state.auction.winners, slice(0, n_zones))
        housed_city = np.hstack([housed_levels, housed_narrow[:, n:].sum(axis=0).T])
        own, city = self.city_columns(self.city_rows())
        own = np.concatenate([housed_narrow[:, :n] / state.housed, own.transpose(0, 2, 1)], axis=2)
        city = np.vstack([housed_city / state.housed[:, None], city])
        for c, span in economy.limits.spans.items():
            usage = Usage(state.wide_usage.used[c], state.wide_usage.allowed[c])
            slopes = slack_slopes(economy.limits.wide_on_located[c][span], usage)
            narrow, levels = self.located_columns(state.auction.winners[span] * slopes, span)
            row = n_agents + len(economy.totals) + c
            own[span, :, row] += narrow[:, :n].sum(axis=2)
            city[row] += np.append(levels.sum(axis=0), narrow[:, n:].sum(axis=(0, 2)))
        anchored = np.flatnonzero(economy.anchor >= 0)
        city[anchored, economy.anchor[anchored]] += 1
        of_means = np.eye(len(city), n_means, n_means - len(city))
        return Arrow(blocks, right, np.ascontiguousarray(own), np.hstack([city, of_means]))


def slack_slopes(weights: Array, usage: Usage) -> Array:
    """The derivative of ln(allowed / used) by each quantity that the limits weigh."""
    along = (..., *[None] * (weights.ndim - np.ndim(usage.used)))
    return -weights / np.where(weights > 0, np.asarray(usage.used)[along], np.asarray(usage.allowed)[along])

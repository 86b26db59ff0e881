"""What a planner may aim at, limit or watch. Each outcome is defined once, for numbers and for algebra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.arithmetic import product, x_log_x
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.market import reader_of
from rbsm_opt.policy.instruments import selection_of
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.selection import (
    Grid,
    Selection,
    bid_grid,
    chosen,
    cluster_grid,
    offer_grid,
    require_known,
)
from rbsm_opt.policy.settings import OPTIONS, OutcomeSettings

if TYPE_CHECKING:
    from rbsm_opt.land import LandMarket

Parts = Callable[[Quantities], tuple[Array, ...]]
Definition = tuple[Selection | None, Any, Parts]  # the groups, their typical changes, and the formula
OF_COST = {"welfare": -1.0, "outlay": 1.0}  # what a project's cost adds to each
AMONG = 'Say who is counted, as in among = { submarket = "homes" } or among = { agent = ["poor", "rich"] }.'
ABSOLUTE = ("benefit", "rent", "rent_burden")  # these depend on the rent level


@dataclass(frozen=True, eq=False)
class Outcome:
    """A number for each group: a sum over zones, or the ratio of two such `parts`."""

    kind: str
    title: str
    labels: pd.DataFrame  # a row for each group
    zones: Positions  # the one zone whose market each depends on, or -1
    sizes: Array  # about how far each would move if bids moved by 1 / mu
    parts: Parts
    read_again: partial[Outcome]

    def __reduce__(self) -> tuple[Any, ...]:
        """`parts` is a closure, which cannot be pickled."""
        return self.read_again, ()

    def read_in(self, other: Outcomes) -> Outcome:
        """The same outcome of another market."""
        return other.read(*self.read_again.args)

    @np.errstate(all="ignore")
    def values(self, quantities: Quantities) -> Array:
        top, *bottom = self.parts(quantities)
        return top / bottom[0] if bottom else top


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Reads the outcomes of one market. Each name in `OPTIONS` is a method."""

    market: LandMarket
    economy: Economy
    baseline: Quantities

    def named(self, outcome: str, /, **options: Any) -> Outcome:
        return self.read(OutcomeSettings.checked({**options, "outcome": outcome}, "outcome"))

    def read(self, settings: OutcomeSettings) -> Outcome:
        kind, given = settings.outcome, {**settings.filters, "of": settings.of or []}
        require_known(settings, self.market, *OPTIONS[kind])
        selection, size, parts = getattr(self, kind)(settings)
        named = filter(None, map(given.get, dict.fromkeys([*OPTIONS[kind], *given])))
        details = "; ".join(map(", ".join, named))
        labels = pd.DataFrame(index=[0]) if selection is None else selection.labels
        sizes = np.broadcast_to(np.where(size > 0, size, 1.0), len(labels))
        title = f"{kind} ({details})" if details else kind
        zones = np.full(1, -1) if selection is None else selection.zones
        return Outcome(kind, title, labels, zones, sizes, parts, partial(self.read, settings))

    @property
    def _money(self) -> float:
        return self.baseline.counts.sum() / self.economy.data.mu

    def welfare(self, _: OutcomeSettings) -> Definition:
        return None, self._money, lambda q: (q.welfare,)

    def benefit(self, settings: OutcomeSettings) -> Definition:
        """Each cluster's count times the rise in its surplus: without budgets, the fall in its level."""
        grid, agents = cluster_grid(self.economy), self.economy.data.agents
        for agent in (agent for agent in settings.weights if agent not in agents):
            raise settings.error("weights", f"no agent '{agent}'. {suggestion(agent, agents)}")
        selection = Selection(settings, grid, self.market)
        counts = self.baseline.counts * [settings.weights.get(agent, 1.0) for agent in grid.axes[0]]
        weights, before = sparse.csr_array(selection.matrix * counts), self.baseline.surplus
        size = abs(weights).sum(axis=1) / self.economy.data.mu
        return selection, size, lambda q: (product(weights, q.surplus - before),)

    def outlay(self, _: OutcomeSettings) -> Definition:
        """Subsidies less taxes and fees, beyond those of the baseline."""
        return None, self._money, lambda q: (q.paid - self.baseline.paid,)

    def segregation(self, settings: OutcomeSettings) -> Definition:
        """Theil's index over zones: of the chosen clusters from the rest, or else of all from one another."""
        data, live = self.economy.data, self.economy.scaling.agents
        n_zones, n_types = data.stock.shape
        inside, counted = self._clusters(settings)
        groups = (
            np.eye(len(inside))[counted]
            if inside[counted].all()
            else np.array([inside, ~inside], float) * counted
        )
        stayers = self._stayers().sum(axis=1) @ groups.T
        if np.count_nonzero(groups @ data.counts + stayers.sum(axis=0)) < 2:
            raise settings.error(None, "segregation needs two groups with agents. Name some clusters only.")
        by_group = sparse.csr_array(sparse.kron(sparse.eye(n_zones), np.tile(groups[:, live], n_types)))
        by_zone = sparse.csr_array(sparse.kron(sparse.eye(n_zones), np.ones((1, len(groups)))))

        def parts(q: Quantities) -> tuple[Array]:
            city = groups[:, live] @ q.counts + stayers.sum(axis=0)
            shares = (product(by_group, q.located) + stayers.ravel()) * (1 / city.sum())
            diversity = x_log_x(product(by_zone, shares)) - product(by_zone, x_log_x(shares))
            return (diversity.sum(keepdims=True) * (1 / x_log_x(city / city.sum()).sum()) + 1.0,)

        return None, 0.1, parts

    def share(self, settings: OutcomeSettings) -> Definition:
        """The chosen clusters' part in the residents, stayers included."""
        data, live, stayers = self.economy.data, self.economy.scaling.agents, self._stayers()
        inside, counted = self._clusters(settings, but="submarket")
        if inside.all() and "agent" not in settings:
            raise settings.error(None, 'a share needs its clusters. Add them, as in agent = "poor".')
        if inside[counted].all() and not (counted.all() or "among" in settings):
            raise settings.error(None, f"no other cluster is in their submarket, so the share is 1. {AMONG}")
        layout = self.economy.layout
        lived_in = layout.active & (layout.bidding @ counted) | (stayers @ counted > 0)
        selection = Selection(settings, Grid((data.zones, data.types), lived_in), self.market)
        sums = [
            (
                sparse.csr_array(sparse.kron(selection.matrix, who[None, live])),
                selection.matrix @ (stayers @ who).ravel(),
            )
            for who in (1.0 * inside * counted, 1.0 * counted)
        ]
        return (
            selection,
            0.25,
            lambda q: tuple(product(cells, q.located) + staying for cells, staying in sums),
        )

    def rent(self, settings: OutcomeSettings) -> Definition:
        """The mean rent of the chosen agents' dwellings."""
        selection = Selection(settings, bid_grid(self.economy), self.market)
        cells, size = selection.matrix, 1 / self.economy.data.mu
        return selection, size, lambda q: (product(cells, q.located * q.rents), product(cells, q.located))

    def rent_burden(self, settings: OutcomeSettings) -> Definition:
        """Rent less subsidies, over income."""
        data, selection = self.economy.data, Selection(settings, bid_grid(self.economy), self.market)
        if data.incomes is None or any(group.rule is None for group in self.economy.rent_groups):
            raise settings.error(
                None,
                "a rent burden needs a column 'income' in agents, and [rent_level] or free entry in the "
                "model. Add them.",
            )
        cells = selection.matrix
        incomes = sparse.csr_array(
            cells * np.tile(data.incomes[self.economy.scaling.agents], data.stock.size)
        )
        if incomes.nnz < cells.nnz or not (incomes.data > 0).all():
            raise settings.error(None, "a rent burden needs incomes above 0. Leave out clusters without one.")
        size = cells.sum(axis=1) / incomes.sum(axis=1) / data.mu

        def parts(q: Quantities) -> tuple[Array, Array]:
            return product(cells, q.located * (q.rents - q.subsidies)), product(incomes, q.located)

        return selection, size, parts

    def total(self, settings: OutcomeSettings) -> Definition:
        """The sum over located agents of an attribute, or of the product of several."""
        data, shape = self.economy.data, self.economy.bids.shape
        selection, names = Selection(settings, bid_grid(self.economy), self.market), data.attributes.names
        weights, endogenous = np.ones(shape), []
        for name in settings.required("of"):
            if name in names:
                endogenous.append(list(names).index(name))
            else:
                weights = weights * self._column(settings, name)
        cells = sparse.csr_array(selection.matrix * weights.ravel())

        def weighted(q: Quantities, agents: Array) -> Array:
            for m in endogenous:
                agents = (agents.reshape(shape[0], -1) * q.attributes[:, m : m + 1]).reshape(-1)
            return agents

        size = abs(cells) @ np.abs(weighted(self.baseline, self.baseline.located))
        return selection, size, lambda q: (product(cells, weighted(q, q.located)),)

    def located(self, settings: OutcomeSettings) -> Definition:
        return self._count(Selection(settings, bid_grid(self.economy), self.market), lambda q: q.located)

    def units(self, settings: OutcomeSettings) -> Definition:
        data = self.economy.data
        selection = Selection(settings, Grid((data.zones, data.types), data.exists), self.market)
        return self._count(selection, lambda q: q.units + (data.stock * ~q.economy.layout.active).ravel())

    def new_units(self, settings: OutcomeSettings) -> Definition:
        return self._count(Selection(settings, offer_grid(self.economy), self.market), lambda q: q.new)

    def limit_change(self, settings: OutcomeSettings) -> Definition:
        """The sum of the changes in the chosen limits."""
        limits = selection_of("limit", settings, self.market, self.economy)
        size = self.economy.scaling.unit * (limits.matrix @ self.economy.scaling.heaviest)
        return limits, size, lambda q: (product(limits.matrix, q.limits - self.baseline.limits),)

    def _count(self, selection: Selection, quantity: Callable[[Quantities], Array]) -> Definition:
        size = selection.matrix @ quantity(self.baseline) + 0.01 * self.economy.scaling.unit
        return selection, size, lambda q: (product(selection.matrix, quantity(q)),)

    def _clusters(self, settings: OutcomeSettings, but: str = "") -> tuple[Mask, Mask]:
        """The clusters that pass the filters, and those `among` which they count: their own submarket."""
        data, reader, agents = self.economy.data, reader_of(self.market), self.economy.data.agents
        inside = chosen(settings, Grid((agents,), np.ones(len(agents), bool)), self.market, but)[0]
        if "among" in settings:
            return inside, reader.among(settings, settings.among, "agents")
        rivals = data.allowed.reshape(-1, len(agents)).astype(np.float32)  # an empty cluster may have stayers
        parts = connected_components(rivals.T @ rivals)[1]
        if "submarket" in reader.tables["agents"]:
            parts = reader.grouping("submarket", "agents").codes
        if inside.all() and settings.outcome == "segregation" and len(set(parts)) > 1:
            raise settings.error(None, f"the clusters are in separate submarkets, which cannot mix. {AMONG}")
        return inside, np.isin(parts, parts[inside])

    def _stayers(self) -> Array:
        data = self.economy.data
        return np.zeros(data.bids.shape) if data.stayers is None else data.stayers

    def _column(self, settings: OutcomeSettings, name: str) -> Array:
        """A column of agents, zones, types or options, shaped to multiply [zone, type, agent]."""
        tables = reader_of(self.market).tables
        places = [key for key in ("agents", "zones", "types", "options") if name in tables.get(key, ())]
        if len(places) > 1:
            raise settings.error(
                "of", f"'{name}' is a column of both {places[0]} and {places[1]}. Rename one."
            )
        declared = reader_of(self.market).settings.attributes
        if not places and name not in declared:
            sources = (tables[key] for key in ("agents", "zones", "types", "options") if key in tables)
            known = [column for table in sources for column in table.others("agent", "zone", "type")]
            remedy = suggestion(name, [*known, *declared])
            raise settings.error("of", f"no attribute '{name}' of agents, zones, types or options. {remedy}")
        try:
            if places == ["agents"]:
                reader_of(self.market).doubt_codes("agents", name)
                return tables["agents"].numbers(name)[self.economy.scaling.agents]
            return self.market.attribute(name).to_numpy()[..., None]
        except (InputError, LookupError) as error:
            raise settings.error("of", f"'{name}' cannot be added up. {error}") from None

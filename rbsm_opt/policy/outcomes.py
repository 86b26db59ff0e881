"""What a planner may aim at, limit or watch: sums over a `City` of numbers, traced arrays or expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket, measures
from rbsm_opt.land.arithmetic import bare, product
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.mechanisms.base import carried, defines
from rbsm_opt.land.values import land_values
from rbsm_opt.policy.account import FORMS, Wording
from rbsm_opt.policy.instruments import Instrument, edited
from rbsm_opt.policy.selection import (
    Grid,
    Selection,
    chosen,
    grid_of,
    joined,
    require_known,
)
from rbsm_opt.policy.settings import OPTIONS, OutcomeSettings


class Groups(NamedTuple):
    """What an `Outcome` takes from a `Selection`."""

    labels: pd.DataFrame
    zones: Positions


Parts = Callable[[City], tuple[Array, ...]]
Definition = tuple[Selection | Groups, Any, Parts]  # the groups, their typical changes, and the formula
WHOLE = Groups(pd.DataFrame(index=[0]), np.full(1, -1))
OF_COST = {"welfare": -1.0, "outlay": 1.0}  # what a project's cost adds to each
AMONG = 'Say who is counted, as in among = { submarket = "homes" } or among = { agent = ["poor", "rich"] }.'
COUNTS = {"located": "bids", "units": "options", "new_units": "offers"}  # with the cells that they add up
ABSOLUTE = ("benefit", "rent", "rent_burden", "land_value")  # these depend on the rent level


@dataclass(frozen=True, eq=False)
class Outcome:
    """A number for each group: a sum over zones, or the ratio of two such `parts`."""

    kind: str
    title: str
    labels: pd.DataFrame  # a row for each group
    zones: Positions  # the one zone whose market each depends on, or -1
    sizes: Array  # about how far each would move if bids moved by 1 / mu
    parts: Parts
    words: Wording
    read_again: partial[Outcome]

    def __reduce__(self) -> tuple[Any, ...]:
        """`parts` is a closure, which cannot be pickled."""
        return self.read_again, ()

    def read_in(self, other: Outcomes) -> Outcome:
        """The same outcome of another market."""
        return other.read(*self.read_again.args)

    @cached_property
    def gaps(self) -> Outcome | None:
        """Of an outcome with kinks, the smooth one whose absolute values add up to it."""
        return self.read_again.func(self.read_again.args[0], "gaps") if self.kind == "dissimilarity" else None

    @np.errstate(all="ignore")
    def values(self, city: City) -> Array:
        top, *bottom = self.parts(city)
        return top / bottom[0] if bottom else top


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Reads the outcomes of one market. Each name in `OPTIONS` is a method."""

    market: LandMarket
    economy: Economy
    baseline: City
    instruments: Sequence[Instrument] = ()

    def named(self, outcome: str, /, **options: Any) -> Outcome:
        return self.read(OutcomeSettings.checked({**options, "outcome": outcome}, "outcome"))

    def read(self, settings: OutcomeSettings, method: str = "") -> Outcome:
        """A `method` takes the place of the one that the settings name."""
        kind, given = settings.outcome, {**settings.filters, "of": settings.of or []}
        require_known(settings, self.market, *OPTIONS[kind])
        groups, size, parts = getattr(self, method or kind)(settings)
        labels = {key: given[key] for key in (*OPTIONS[kind], *given) if given.get(key)}
        names = [[self.market.units.name(key, label) for label in own] for key, own in labels.items()]
        sizes = np.broadcast_to(np.where(size > 0, size, 1.0), len(groups.labels))
        title, again = _title(kind, labels.values()), partial(self.read, settings, method)
        words = replace(self._wording(kind, groups), title=_title(kind.replace("_", " "), names))
        return Outcome(method or kind, title, groups.labels, groups.zones, sizes, parts, words, again)

    def _wording(self, kind: str, groups: Selection | Groups) -> Wording:
        """A count has the noun of its submarket, or else the nouns of all."""
        units, data = self.market.units, self.economy.data
        places = dict(zip(joined(groups.labels), joined(units.named(groups.labels)), strict=True))
        if kind not in COUNTS or isinstance(groups, Groups):
            return Wording(units, FORMS.get(kind, ""), places=places)
        who: Any = groups.places[2] if kind == "located" else data.allowed[groups.places[:2]].any(axis=0)
        form = "agents" if kind == "located" else "units"
        return Wording(units, form, units.submarket(data.agents[who].unique()), places)

    @property
    def _money(self) -> float:
        return self.economy.data.counts.sum() / self.economy.data.mu

    def welfare(self, _: OutcomeSettings) -> Definition:
        """As the sum of the parties' gains, which equals it in equilibrium and is far less work.

        Where units must equal agents, their excess is 0 and may be valued at any price. That serves to keep
        the origins of rents and costs out of the slopes, and to cancel b3, which leaves a sum over zones.
        """
        economy, data, layout = self.economy, self.economy.data, self.economy.layout
        live, margins = data.counts > 0, (self.baseline.rent[..., None] - data.costs)[layout.buildable]
        building = layout.active & layout.builds[layout.option_submarket]

        def parts(city: City) -> tuple[Array]:
            counts = city.counts[live]
            value = (city.units * city.rent).sum() + (measures.surplus(city)[live] * counts).sum()
            value = value - city.subsidies_paid - measures.building_cost(city) + measures.other_gains(city)
            value = value + measures.gains_outside(city)
            if economy.totals.size:
                added = ((city.data.stock - data.stock) * building).sum()  # by a decision
                value = value - margins.max() * (city.new.sum() + added - layout.new_total)
            for group in economy.rent_groups:
                h, excess = (group.agents & live).argmax(), (city.units * group.options).sum() - group.units
                value = value - (city.levels[h] - self.baseline.levels[h]) * excess
            occupants = counts.sum() + (0.0 if data.free_entry else (city.vacant * city.has_rent).sum())
            return (_flat(value - occupants * (np.euler_gamma / data.mu)),)

        return WHOLE, self._money, parts

    def benefit(self, settings: OutcomeSettings) -> Definition:
        """Each cluster's first count times the rise in its surplus: without budgets, its level's fall."""
        selection, agents = self._selected(settings, "clusters"), self.economy.data.agents
        for agent in (agent for agent in settings.weights if agent not in agents):
            raise settings.error("weights", f"no agent '{agent}'. {suggestion(agent, agents)}")
        counts = self.baseline.counts * [settings.weights.get(agent, 1.0) for agent in agents]
        weights, before = sparse.csr_array(selection.matrix * counts), measures.surplus(self.baseline)
        size = abs(weights).sum(axis=1) / self.economy.data.mu
        return selection, size, lambda city: (_sums(weights, measures.surplus(city) - before),)

    def outlay(self, _: OutcomeSettings) -> Definition:
        """Subsidies less taxes and fees, beyond those of the baseline."""
        before = measures.outlay(self.baseline)
        return WHOLE, self._money, lambda city: (_flat(measures.outlay(city) - before),)

    def segregation(self, settings: OutcomeSettings) -> Definition:
        """Theil's index over zones: of the chosen clusters from the rest, or else of all from one another."""
        groups = self._groups(settings)

        def parts(city: City) -> tuple[Array]:
            residents = city.residents.sum(axis=1) @ groups
            return (_flat(measures.segregation(residents, _population(city) @ groups)),)

        return WHOLE, 0.1, parts

    def dissimilarity(self, settings: OutcomeSettings) -> Definition:
        """The share of a group that would have to move for an even mix, with the groups of `segregation`."""
        gaps = self.gaps(settings)[2]
        return WHOLE, 0.1, lambda city: (_flat(anp.sum(anp.abs(gaps(city)[0]))),)

    def gaps(self, settings: OutcomeSettings) -> Definition:
        """(residents[i, g] - residents[i] share[g]) / (2 everyone sum_g share[g] (1 - share[g])).

        Two groups have opposite gaps, so one serves for both: (a[i] / A - b[i] / B) / 2.
        """
        data, groups = self.economy.data, self._groups(settings)
        groups = groups[:, _population(self.baseline) @ groups > 0]
        width, weight = (1, 1.0) if groups.shape[1] == 2 else (groups.shape[1], 0.5)
        lived_in = self._lived_in(groups.sum(axis=1) > 0).sum(axis=1)
        zones, columns = np.nonzero(np.tile(lived_in[:, None], width))
        labels = pd.DataFrame({"zone": data.zones[zones], "group": columns.astype(str)})

        def parts(city: City) -> tuple[Array]:
            residents, in_all = city.residents.sum(axis=1) @ groups, _population(city) @ groups
            shares = in_all / in_all.sum()
            gaps = residents[zones, columns] - residents.sum(axis=1)[zones] * shares[columns]
            return (_flat(gaps * (weight / (in_all * (1 - shares)).sum())),)

        alone = zones if data.mobile is None else np.full(len(zones), -1)  # migrants change every zone's gap
        return Groups(labels, alone), 0.1 / len(zones), parts

    def land_value(self, settings: OutcomeSettings) -> Definition:
        """What accrues to land, for the time that one rent is paid for."""
        data = self.economy.data
        if not data.free_entry:
            raise settings.error(None, 'land values need free entry. Set entry = "free" under [supply].')
        selection = self._selected(settings, "options")
        reaches = any(defines(one, "cost") for one in carried(data))  # a cost may depend on other zones
        size = (_sums(selection.matrix, self.baseline.units) + 0.01 * self.economy.scaling.unit) / data.mu
        groups = Groups(selection.labels, np.where(reaches, -1, selection.zones))
        return groups, size, lambda city: (_sums(selection.matrix, land_values(city)),)

    def share(self, settings: OutcomeSettings) -> Definition:
        """The chosen clusters' part in the residents, stayers included."""
        data = self.economy.data
        inside, counted = self._clusters(settings, but="submarket")
        if inside.all() and "agent" not in settings:
            raise settings.error(None, 'a share needs its clusters. Add them, as in agent = "poor".')
        if inside[counted].all() and not (counted.all() or "among" in settings):
            raise settings.error(None, f"no other cluster is in their submarket, so the share is 1. {AMONG}")
        selection = Selection(settings, Grid((data.zones, data.types), self._lived_in(counted)), self.market)
        sums = [sparse.kron(selection.matrix, 1.0 * who[None], "csr") for who in (inside & counted, counted)]
        return selection, 0.25, lambda city: tuple(_sums(cells, city.residents) for cells in sums)

    def rent(self, settings: OutcomeSettings) -> Definition:
        """The mean rent of the chosen agents' dwellings."""
        selection = self._in_one_submarket(settings)
        cells, size = selection.matrix, 1 / self.economy.data.mu
        return selection, size, lambda city: tuple(_sums(cells, part) for part in measures.rent_paid(city))

    def rent_burden(self, settings: OutcomeSettings) -> Definition:
        """Rent less subsidies, over income."""
        data, selection = self.economy.data, self._in_one_submarket(settings)
        if data.incomes is None or any(group.rule is None for group in self.economy.rent_groups):
            needs = "a column 'income' in agents, and [rent_level] or free entry in the model"
            raise settings.error(None, f"a rent burden needs {needs}. Add them.")
        cells, incomes = selection.matrix, np.tile(data.incomes, data.stock.size)
        if not (incomes[cells.indices] > 0).all():
            raise settings.error(None, "a rent burden needs incomes above 0. Leave out clusters without one.")
        size = cells.sum(axis=1) / (cells @ incomes) / data.mu
        return selection, size, lambda city: tuple(_sums(cells, part) for part in measures.rent_burden(city))

    def total(self, settings: OutcomeSettings) -> Definition:
        """The sum over located agents of an attribute, or of the product of several."""
        data, shape = self.economy.data, self.economy.data.bids.shape
        selection, names = self._selected(settings, "bids"), data.attributes.names
        weights, endogenous = np.ones(shape), []
        for name in settings.required("of"):
            if name in names:
                endogenous.append(list(names).index(name))
            else:
                weights = weights * (column := _column(self.market, settings, name))
                if (_column(edited(self.market, self.instruments), settings, name) != column).any():
                    raise settings.error("of", f"a decision changes '{name}'. Add up a copy of the column.")
        cells = sparse.csr_array(selection.matrix * weights.ravel())

        def weighted(city: City) -> Array:
            return prod((city.attributes[:, m, None, None] for m in endogenous), start=city.located)

        size = _sums(abs(cells), np.abs(weighted(self.baseline)))
        return selection, size, lambda city: (_sums(cells, weighted(city)),)

    def _count(self, settings: OutcomeSettings) -> Definition:
        kind, selection = settings.outcome, self._selected(settings, COUNTS[settings.outcome])
        size = _sums(selection.matrix, getattr(self.baseline, kind)) + 0.01 * self.economy.scaling.unit
        return selection, size, lambda city: (_sums(selection.matrix, getattr(city, kind)),)

    located = units = new_units = _count

    def limit_change(self, settings: OutcomeSettings) -> Definition:
        """The sum of the changes in the chosen limits."""
        limits = self._selected(settings, "limits")
        size = self.economy.scaling.unit * (limits.matrix @ self.economy.scaling.heaviest)
        before = self.baseline.data.regulations.limit
        return limits, size, lambda city: (_sums(limits.matrix, city.data.regulations.limit - before),)

    def _selected(self, settings: OutcomeSettings, cells: str) -> Selection:
        return Selection(settings, grid_of(cells, self.economy), self.market)

    def _in_one_submarket(self, settings: OutcomeSettings) -> Selection:
        """The bids for a mean, which over homes and workplaces together would be the mean of neither."""
        data, selection = self.economy.data, self._selected(settings, "bids")
        submarkets = self._submarkets(data.allowed.any(axis=0))[selection.places[2]]
        if len(np.unique(submarkets + len(data.agents) * selection.group)) > len(selection.labels):
            first = data.agents[selection.places[2][0]]
            named = self.market.units.submarket([first])
            example = f'submarket = "{named}"' if named else f'agent = "{first}"'
            cause = f"this {settings.outcome} would be a mean over separate submarkets, and so that of none"
            raise settings.error(None, f"{cause}. Name one with a filter, such as {example}.")
        return selection

    def _submarkets(self, allowed: Any) -> Array:
        """Of each cluster: as the model names it, or else by what it may bid for, [place, agent]."""
        reader, rivals = reader_of(self.market), allowed.astype(np.float32)
        if "submarket" in reader.tables["agents"]:
            return reader.grouping("submarket", "agents").codes
        return connected_components(rivals.T @ rivals)[1]

    def _lived_in(self, clusters: Mask) -> Mask:
        """The options in which any of these clusters can live, [zone, type]."""
        layout = self.economy.layout
        return layout.active & (layout.bidding @ clusters) | (self.baseline.residents @ clusters > 0)

    def _groups(self, settings: OutcomeSettings) -> Array:
        """[agent, group]: the chosen clusters and the rest, or else each cluster alone."""
        inside, counted = self._clusters(settings)
        groups: Array = np.eye(len(inside))[:, counted]
        if not inside[counted].all():
            groups = 1.0 * np.column_stack([inside & counted, ~inside & counted])
        if np.count_nonzero(_population(self.baseline) @ groups) < 2:
            cause = f"{settings.outcome} needs two groups with agents."
            raise settings.error(None, f"{cause} Name some clusters only.")
        return groups

    def _clusters(self, settings: OutcomeSettings, but: str = "") -> tuple[Mask, Mask]:
        """The clusters that pass the filters, and those `among` which they count: their own submarket."""
        data, reader, agents = self.economy.data, reader_of(self.market), self.economy.data.agents
        inside = chosen(settings, Grid((agents,), np.ones(len(agents), bool)), self.market, but)[0]
        if "among" in settings:
            return inside, reader.among(settings, settings.among, "agents")
        parts = self._submarkets(data.allowed.reshape(-1, len(agents)))  # an empty cluster may have stayers
        if inside.all() and settings.outcome != "share" and len(set(parts)) > 1:
            raise settings.error(None, f"the clusters are in separate submarkets, which cannot mix. {AMONG}")
        return inside, np.isin(parts, parts[inside])


def _column(market: LandMarket, settings: OutcomeSettings, name: str) -> Array:
    """A column of agents, zones, types or options, shaped to multiply [zone, type, agent]."""
    reader = reader_of(market)
    tables = {
        key: reader.tables[key] for key in ("agents", "zones", "types", "options") if key in reader.tables
    }
    places, declared = [key for key, table in tables.items() if name in table], reader.settings.attributes
    if len(places) > 1:
        raise settings.error("of", f"'{name}' is a column of both {places[0]} and {places[1]}. Rename one.")
    if not places and name not in declared:
        known = [column for table in tables.values() for column in table.others("agent", "zone", "type")]
        remedy = suggestion(name, [*known, *declared])
        raise settings.error("of", f"no attribute '{name}' of agents, zones, types or options. {remedy}")
    try:
        if places == ["agents"]:
            reader.doubt_codes("agents", name)
            return tables["agents"].numbers(name)
        return market.attribute(name).to_numpy()[..., None]
    except (InputError, LookupError) as error:
        raise settings.error("of", f"'{name}' cannot be added up. {error}") from None


def _flat(values: Any) -> Array:
    return anp.reshape(bare(values), -1)


def _sums(cells: sparse.csr_array, values: Array) -> Array:
    return product(cells, _flat(values))


def _population(city: City) -> Array:
    """Of each cluster, with its stayers."""
    stayers = city.data.stayers
    return city.counts if stayers is None else city.counts + stayers.sum(axis=(0, 1))


def _title(kind: str, filters: Iterable[Iterable[str]]) -> str:
    """Such as "rent (poor, rich; north)"."""
    details = "; ".join(map(", ".join, filters))
    return f"{kind} ({details})" if details else kind

"""The land markets that a period solves: that of those who move, and that which builders expected.

Between two periods a shrinking cluster and demolition thin out every cell alike, and of those who remain a
share moves. The rest are the market's `stayers`.

**Thin markets.** The model's rent and vacancy rate speak of all of an option's units. Of its U older units a
period offers only O: the vacant ones, and the share m of the others that their occupants leave. F more are
fresh. M is m with those of the occupants' clusters whom demolition displaces. So

    reserve rents rise by  ln((U + F)   / (O + F)) / mu
    bids rise by           ln((m U + F) / (O + F) / M) / mu

The first keeps vacant units at exp(mu (reserve - rent)) of all units. The second keeps the rent, so that a
region at rest keeps both, whatever the rates of moving and the length of the period.
Under a rent cap, a reserve rent rises only to just below the cap.

Owners pull down only units that are on the market, but as many as they would of all. If that is about G, then
F is less G above, and  demolition rents rise by  ln((U - G) / (O - G)) / scale.

**Constants that fade.** After t years, with the yearly `persistence` p and the part f that fades,

    bid = bid[0] - (1 - p^t) f
    exp(-lambda cost) = p^t exp(-lambda cost[0]) + (1 - p^t) exp(-lambda (cost[0] - f))

So building is a weighted mean of that with and without the constants. Its t is the middle of the period.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land import City, LandMarket, LandResult, Mechanism
from rbsm_opt.land.data import Array, LandData, by_agent, by_supplier
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.base import built_ins, defines
from rbsm_opt.land.mechanisms.demolition import Demolition
from rbsm_opt.land.mechanisms.neighbours import valuations
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.result import state_of
from rbsm_opt.scenarios.common import ratio, with_computed
from rbsm_opt.scenarios.markets import finite_table, with_columns, with_limits, with_options, with_reserves

FEWEST = 1e-3  # of a share that leaves, so that bids stay finite where nobody moves
SETTLED = "unplanned_sites"  # a column of zeros
FULL = 2e-7  # a limit that standing units meet to this share is full: the rest is the solver's tolerance


@dataclass(frozen=True, eq=False)
class Turnover:
    """What happens between two periods, before anyone bids."""

    before: Array  # [zone, type]: the last period's units
    demolished: Array  # [zone, type]
    added: Array  # [zone, type]: stock that the scenario put there
    offered: Array  # [zone, type]: standing units without a stayer
    staying: Array  # [zone, type, agent]
    moving: Array  # [agent]: households of the last period who look for a home, the displaced included
    arriving: Array  # [agent]: the growth of each cluster, negative where it shrinks
    counts: Array  # [agent]: each cluster in this period
    searching: Any = 1.0  # [agent]: the share of the last period's households that does not stay
    leaving: Any = 1.0  # [zone, type]: m; in an empty option, that of its bidders
    seeking: Any = 1.0  # [zone, type]: M
    likely_new: Any = 0.0  # [zone, type]: what free entry would build at the last period's pace
    likely_gone: Any = 0.0  # [zone, type]: what owners would pull down at the last period's rents

    @property
    def bidders(self) -> Array:
        return self.moving + self.arriving.clip(min=0)

    @property
    def likely_gain(self) -> Any:
        return self.likely_new - self.likely_gone

    @property
    def crowding(self) -> Array:
        """A level falls with the number who bid, and arrivals weigh so much more among them than in all."""
        return ratio(self.bidders, self.counts).clip(min=FEWEST) / np.maximum(self.searching, FEWEST)


def opening(city: City) -> Turnover:
    """The base year, in which everyone arrives and the model's stock is added to nothing."""
    stock, counts = city.data.stock, city.counts
    return Turnover(0 * stock, 0 * stock, stock, stock, 0 * city.located, 0 * counts, counts, counts)


def turnover(last: City, model: LandMarket, scenario: Scenario, years: int, now: Array) -> Turnover:
    """The model's stock is the last period's units, as the scenario left them. `now` are the counts."""
    data, counts = data_of(model), last.counts
    kept = np.minimum(data.stock, last.units) * (1 - scenario.demolition_rates(model)) ** years
    added, standing = (data.stock - last.units).clip(min=0), ratio(kept, last.units)
    remaining = ratio(np.minimum(now, counts), counts)
    stays = remaining * (1 - scenario.moving_rates(model)) ** years
    staying = last.located * standing[..., None] * stays
    searching = 1 - ratio(staying.sum(axis=(0, 1)), counts)
    occupants = np.where(last.located.any(axis=2, keepdims=True), last.located, data.allowed * counts)
    # Sums of what leaves, since differences from what stays would leave rounding where nobody moves.
    offered = standing * (last.vacant + last.located @ (1 - stays)) + added
    demolition, net = Demolition.of(data), last.rent - data.owner_taxes
    odds = np.where(last.has_rent, demolition.odds(net, years), 0.0) if demolition else 0.0
    return Turnover(
        before=last.units,
        demolished=last.units - kept,
        added=added,
        offered=offered,
        staying=staying,
        moving=(last.located * (remaining - standing[..., None] * stays)).sum(axis=(0, 1)).clip(min=0),
        arriving=now - counts,
        counts=now,
        searching=searching,
        leaving=ratio(occupants @ (1 - stays), occupants.sum(axis=2)).clip(min=FEWEST),
        seeking=ratio(occupants @ searching, occupants.sum(axis=2)).clip(min=FEWEST),
        likely_new=_at_the_same_pace(last, data) if last.data.free_entry and data.free_entry else 0.0,
        likely_gone=np.minimum((kept + added) * odds / (1 + odds), offered / 2),
    )


def _at_the_same_pace(last: City, data: LandData) -> Array:
    """Each option's building is cut to the share that the tightest ceiling on it has room for."""
    built = ratio(last.new, last.data.sizes) * data.sizes
    rules, room = data.regulations, Compliance.of(data, data.stock).slack.clip(min=0)
    wanted = rules.weights @ built.ravel()
    allowed = np.divide(room, wanted, out=np.ones(len(room)), where=(rules.sign > 0) & (wanted > room))
    limits, options = (rules.weights > 0).nonzero()
    shares = np.ones(built.size)
    np.minimum.at(shares, options, allowed[limits])
    return built * shares.reshape(built.shape)


def faded(model: LandMarket, years: list[int], year: int) -> LandMarket:
    """The model of the period that ends in this one of a forecast's years."""
    start, end = years[max(years.index(year) - 1, 0)] - years[0], year - years[0]
    data, inputs, changes = data_of(model), reader_of(model).inputs, dict[str, Any]()
    rates = inputs.settings.persistence
    if "fading_bids" in inputs.tables and (kept := rates.bids**end) < 1:
        bids = inputs["bids"].values() - (1 - kept) * inputs["fading_bids"].values()
        changes["bids"] = by_agent(data, bids, "value")
    if "fading_costs" in inputs.tables and (kept := rates.costs ** ((start + end) / 2)) < 1:
        scaled = data.lambda_ * inputs["fading_costs"].values()
        gain = np.logaddexp(np.log(kept) if kept else -np.inf, np.log1p(-kept) + scaled)
        changes["costs"] = by_supplier(data, data.costs - gain / data.lambda_, "value")
    return with_computed(model, **changes) if changes else model


def of_movers(
    model: LandMarket, flows: Turnover, lagged: Mapping[str, Array], plan: LandResult | None
) -> LandMarket:
    """The model for those who bid and the units that they may take. Lagged attributes become exogenous."""
    data = data_of(model)
    planned = 0.0 if plan is None else _completed(plan)
    changes = _on_the_market(model, flows, flows.bidders, flows.offered + planned)
    if flows.staying.any():
        bids = reader_of(model).inputs["bids"].values()
        changes |= _thinned(data, flows, flows.likely_gain if plan is None else planned, bids, data.reserves)
    if lagged:
        rules = model.settings["attributes"]
        changes["attributes"] = {name: rule for name, rule in rules.items() if name not in lagged}
        changes["zones"] = with_columns(model, "zones", **lagged)
    if plan is not None and data.free_entry:  # building is settled, and so is demolition
        changes |= {"demolition": None, "demolition_rents": None}
        if any(one.needs_free_entry for one in built_ins(data)):
            changes["options"] = changes["options"].assign(**{SETTLED: 0.0})
            changes["supply"] = {**model.settings["supply"], "size": SETTLED}
        else:  # which still builds whatever turns out to be lacking
            changes["supply"] = {**model.settings["supply"], "entry": "needed"}
    return with_computed(model, **changes)


def expected(model: LandMarket, flows: Turnover, bidders: Array, then: City, rise: Array) -> LandMarket:
    """The market that builders expect, on an earlier period's bids and attributes, and costs that `rise`."""
    data, known, reserves = data_of(model), then.data, then.data.reserves
    if not data.free_entry:  # a submarket that is expected to shrink builds nothing, at any rent
        reserves = np.where(np.isfinite(reserves), reserves, 0.0)
    return with_computed(
        model,
        **_on_the_market(model, flows, bidders, flows.offered),
        **_thinned(data, flows, flows.likely_gain, valuations(known, then.attributes), reserves),
        subsidies=by_agent(known, known.subsidies, "value"),
        costs=by_supplier(known, known.costs + rise[..., None], "value"),
        construction_subsidies=by_supplier(known, known.construction_subsidies, "value"),
        tastes=None,
        attributes=None,
    )


def _on_the_market(model: LandMarket, flows: Turnover, bidders: Array, stock: Array) -> dict[str, Any]:
    """Without migration, so that it houses just these bidders."""
    data, agents = data_of(model), with_columns(model, "agents", count=bidders)
    staying = flows.staying
    changes: dict[str, Any] = {
        "agents": agents,
        "options": with_options(model, stock=stock),
        "migration": None,
    }
    if demolition := Demolition.of(data):
        more = ratio(stock + staying.sum(axis=2) - flows.likely_gone, stock - flows.likely_gone)
        rents = np.where(more > 0, demolition.rents + np.log(more + (more <= 0)) / demolition.scale, -np.inf)
        changes["demolition_rents"] = finite_table(data, rents)
    if staying.any():
        stayers = staying if data.stayers is None else staying + data.stayers
        changes["stayers"] = by_agent(data, stayers, "value")
    return changes


def _thinned(data: LandData, flows: Turnover, new: Any, bids: Array, reserves: Array) -> dict[str, Any]:
    """`bids` and `reserve_rents` for the units on the market, if about so many more are `new` than gone."""
    older, fresh = (flows.offered - flows.added).clip(min=0), flows.added + new
    offered, staying = older + fresh, flows.staying.sum(axis=2)
    vacated = np.where(
        offered > 0, ratio(flows.leaving * (older + staying) + fresh, offered).clip(min=FEWEST), 1.0
    )
    bids = bids + np.log(vacated / flows.seeking)[..., None] / data.mu
    raised = reserves + np.log1p(ratio(staying, offered)) / data.mu
    if caps := RentCaps.of(data):  # owners can keep no more empty than are on the market
        raised = np.where(caps.capped, np.minimum(raised, caps.rents - FEWEST / data.mu), raised)
    return {"bids": by_agent(data, bids, "value"), **with_reserves(data, raised)}


def _completed(plan: LandResult) -> Array:
    """The plan's gain in units, scaled so that a submarket without vacancies gets exactly what it lacks."""
    city, layout = plan.city, state_of(plan).economy.layout
    new, gone = city.new.copy(), city.data.stock - city.kept
    for part in np.flatnonzero(layout.builds):
        options = layout.option_submarket == part
        if not layout.has_vacancies[options].any():
            new[options] *= (layout.shortage[part] + gone[options].sum()) / new[options].sum()
    return new - gone


def within_limits(market: LandMarket, grandfather: bool) -> LandMarket:
    """The market with every full limit set to exactly what stands.

    With `grandfather` so is every broken limit that building could break further.
    """
    data = data_of(market)
    rules, compliance = data.regulations, Compliance.of(data, data.stock)
    moved = np.abs(compliance.slack) <= FULL * compliance.size
    if grandfather:
        signed = rules.weights * rules.sign[:, None]
        moved |= (compliance.slack < 0) & ((signed > 0).sum(axis=1) > 0)
    return with_limits(market, np.where(moved, compliance.used, rules.limit))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What a period's market leaves out of the city, and a user's mechanism must see all the same.

    The stayers are not among it, since any market shows them to its mechanisms.
    """

    data: LandData  # with everyone's counts and the whole stock
    planned: Array | float  # [zone, type, supplier]: new units that the market takes as stock
    rents: Array  # [zone, type]: the latest that are known, for options in which nothing is let
    attributes: Mapping[str, Array]  # those that the market takes as given

    def shown_to(self, mechanism: Mechanism) -> Mechanism:
        """A copy and not a wrapper, so that messages name the user's class."""
        seeing = copy(mechanism)
        for hook in filter(partial(defines, mechanism), ("bid", "cost", "welfare")):
            vars(seeing)[hook] = partial(self._call, getattr(mechanism, hook))
        return seeing

    def _call(self, hook: Callable[[Any], Any], market: City) -> Any:
        return hook(_WholeCity(market, self))


class _WholeCity:
    """A market's city with its surroundings. Only what a mechanism reads is worked out."""

    def __init__(self, market: City, around: Surroundings) -> None:
        self._market, self._around, self.data = market, around, around.data

    def __getattr__(self, name: str) -> Any:
        market, around = self._market, self._around
        if name == "new_units":
            return market.new_units + around.planned
        if name == "new":
            return self.new_units.sum(axis=2)
        if name == "rent":
            return market.rent + np.nan_to_num(around.rents) * ~market.has_rent
        if name == "attributes" and around.attributes:
            columns = dict(zip(market.data.attributes.names, market.attributes.T, strict=True))
            columns |= around.attributes
            return np.stack([columns[key] for key in self.data.attributes.names], axis=1)
        return getattr(market, name)

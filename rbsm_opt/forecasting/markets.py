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

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land import City, LandMarket, LandResult, Mechanism
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.base import built_ins, defines
from rbsm_opt.land.mechanisms.demolition import Demolition
from rbsm_opt.land.mechanisms.neighbours import valuations
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.result import state_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import cells, with_columns, with_limits, with_options, with_reserves

Changes = dict[str, Any]  # tables, settings or columns, by name

FEWEST = 1e-3  # of a share that leaves, so that bids stay finite where nobody moves
SETTLED = "unplanned_sites"  # a column of zeros
FULL = 2e-7  # a limit that standing units meet to this share is full: the rest is the solver's tolerance


class Turnover:
    """What happens between two periods, before anyone bids. `counts` are those of the later one.

    The model's stock is the `last` period's units, as the scenario left them.

    Attributes
    ----------
    demolished, added, offered
        [zone, type]: the units that redevelopment takes, those that the scenario put there, and the standing
        ones without a stayer.
    staying
        [zone, type, agent].
    moving, arriving, bidders
        [agent]: those who look for another home, the displaced included; the growth, which may be negative;
        and all who bid.
    crowding
        [agent]: a level falls with the number who bid, and arrivals weigh so much more among them.
    leaving, seeking
        [zone, type]: m and M. In an empty option they are those of its bidders.
    likely_gone, likely_gain
        [zone, type]: what owners would pull down at the last period's rents, and what free entry would build
        beyond that at the last period's pace.
    """

    def __init__(self, last: City, model: LandMarket, scenario: Scenario, years: int, counts: Array) -> None:
        data, self.last, self.counts = data_of(model), last, counts
        kept = np.minimum(data.stock, last.units) * (1 - scenario.rates("redevelopment", model)) ** years
        self.demolished, self.added = last.units - kept, (data.stock - last.units).clip(min=0)
        standing, remaining = ratio(kept, last.units), ratio(np.minimum(counts, last.counts), last.counts)
        stays = remaining * (1 - scenario.rates("movers", model)) ** years
        self.staying, self.arriving = last.located * standing[..., None] * stays, counts - last.counts
        # Sums of what leaves, since differences from what stays would leave rounding where nobody moves.
        self.offered = standing * (last.vacant + last.located @ (1 - stays)) + self.added
        self.moving = (last.located * (remaining - standing[..., None] * stays)).sum(axis=(0, 1)).clip(min=0)
        self.bidders = self.moving + self.arriving.clip(min=0)
        searching = 1 - ratio(self.staying.sum(axis=(0, 1)), last.counts)
        self.crowding = ratio(self.bidders, counts).clip(min=FEWEST) / searching.clip(min=FEWEST)
        who = np.where(last.located.any(axis=2, keepdims=True), last.located, data.allowed * last.counts)
        self.leaving = ratio(who @ (1 - stays), who.sum(axis=2)).clip(min=FEWEST)
        self.seeking = ratio(who @ searching, who.sum(axis=2)).clip(min=FEWEST)
        demolition, net = Demolition.of(data), last.rent - data.owner_taxes
        odds = np.where(last.has_rent, demolition.odds(net, years), 0.0) if demolition else 0.0
        self.likely_gone = np.minimum((kept + self.added) * odds / (1 + odds), self.offered / 2)
        builds = last.data.free_entry and data.free_entry
        self.likely_gain = (_at_the_same_pace(last, data) if builds else 0.0) - self.likely_gone


def nothing_before(data: LandData) -> City:
    """What the base year follows: everyone arrives in it, and the model's stock is added to nothing."""
    empty, none = replace(data, counts=0 * data.counts), np.zeros(0)
    return City(empty, 0 * data.bids, 0 * data.costs, 0 * data.stock, np.nan * data.stock, none, none, none)


def _at_the_same_pace(last: City, data: LandData) -> Array:
    """Each option's building is cut to the share that the tightest ceiling on it has room for."""
    built = ratio(last.new, last.data.sizes) * data.sizes
    rules, room = data.regulations, Compliance.of(data, data.stock).slack.clip(min=0)
    wanted = rules.weights @ built.ravel()
    allowed = np.divide(room, wanted, out=np.ones(len(room)), where=(rules.sign > 0) & (wanted > room))
    (limits, options), shares = (rules.weights > 0).nonzero(), np.ones(built.size)
    np.minimum.at(shares, options, allowed[limits])
    return built * shares.reshape(built.shape)


def faded(model: LandMarket, years: list[int], year: int) -> LandMarket:
    """The model of the period that ends in this one of a forecast's years."""
    start, end = years[max(years.index(year) - 1, 0)] - years[0], year - years[0]
    data, inputs, changes = data_of(model), reader_of(model).inputs, dict[str, Any]()
    rates = inputs.settings.persistence
    if "fading_bids" in inputs.tables and (kept := rates.bids**end) < 1:
        bids = inputs["bids"].values() - (1 - kept) * inputs["fading_bids"].values()
        changes["bids"] = cells(data, bids)
    if "fading_costs" in inputs.tables and (kept := rates.costs ** ((start + end) / 2)) < 1:
        scaled = data.lambda_ * inputs["fading_costs"].values()
        gain = np.logaddexp(np.log(kept) if kept else -np.inf, np.log1p(-kept) + scaled)
        changes["costs"] = cells(data, data.costs - gain / data.lambda_)
    return model.replace(**changes) if changes else model


def of_movers(model: LandMarket, flows: Turnover, lagged: Changes, plan: LandResult | None) -> LandMarket:
    """The model for those who bid and the units that they may take. Lagged attributes become exogenous."""
    data, planned = data_of(model), 0.0 if plan is None else _completed(plan)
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
    return model.replace(**changes)


def expected(model: LandMarket, flows: Turnover, bidders: Array, then: City, rise: Array) -> LandMarket:
    """The market that builders expect, on an earlier period's bids and attributes, and costs that `rise`."""
    data, known, reserves = data_of(model), then.data, then.data.reserves
    if not data.free_entry:  # a submarket that is expected to shrink builds nothing, at any rent
        reserves = np.where(np.isfinite(reserves), reserves, 0.0)
    changes = _on_the_market(model, flows, bidders, flows.offered)
    changes |= _thinned(data, flows, flows.likely_gain, valuations(known, then.attributes), reserves)
    changes["subsidies"] = cells(known, known.subsidies)
    changes["costs"] = cells(known, known.costs + rise)
    changes["construction_subsidies"] = cells(known, known.construction_subsidies)
    return model.replace(**changes, tastes=None, attributes=None)


def _on_the_market(model: LandMarket, flows: Turnover, bidders: Array, stock: Array) -> dict[str, Any]:
    """Without migration, so that it houses just these bidders."""
    data, agents, staying = data_of(model), with_columns(model, "agents", count=bidders), flows.staying
    changes: Changes = {"agents": agents, "options": with_options(model, stock=stock), "migration": None}
    if demolition := Demolition.of(data):
        more = ratio(stock + staying.sum(axis=2) - flows.likely_gone, stock - flows.likely_gone)
        rents = np.where(more > 0, demolition.rents + np.log(more + (more <= 0)) / demolition.scale, -np.inf)
        changes["demolition_rents"] = cells(data, rents)
    if staying.any():
        changes["stayers"] = cells(data, staying + (0 if data.stayers is None else data.stayers))
    return changes


def _thinned(data: LandData, flows: Turnover, new: Any, bids: Array, reserves: Array) -> dict[str, Any]:
    """`bids` and `reserve_rents` for the units on the market, if about so many more are `new` than gone."""
    older, fresh = (flows.offered - flows.added).clip(min=0), flows.added + new
    offered, staying = older + fresh, flows.staying.sum(axis=2)
    vacated = ratio(flows.leaving * (older + staying) + fresh, offered).clip(min=FEWEST)
    bids = bids + np.log(np.where(offered > 0, vacated, 1.0) / flows.seeking)[..., None] / data.mu
    raised = reserves + np.log1p(ratio(staying, offered)) / data.mu
    if caps := RentCaps.of(data):  # owners can keep no more empty than are on the market
        raised = np.where(caps.capped, np.minimum(raised, caps.rents - FEWEST / data.mu), raised)
    return {"bids": cells(data, bids), **with_reserves(data, raised)}


def _completed(plan: LandResult) -> Array:
    """The plan's gain in units, scaled so that a submarket without vacancies gets exactly what it lacks."""
    city, layout = plan.city, state_of(plan).economy.layout
    new, gone = city.new.copy(), city.data.stock - city.kept
    for part in np.flatnonzero(layout.builds):
        if not layout.has_vacancies[options := layout.option_submarket == part].any():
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
        moved |= (compliance.slack < 0) & ((rules.weights * rules.sign[:, None] > 0).sum(axis=1) > 0)
    return with_limits(market, np.where(moved, compliance.used, rules.limit))


@dataclass(frozen=True, eq=False)
class WholeCity:
    """What a period's `market` leaves out of the city, and a user's mechanism must see all the same.

    The stayers are not among it, since any market shows them to its mechanisms.
    Only what a mechanism reads is worked out.
    """

    data: LandData  # with everyone's counts and the whole stock
    planned: Array | float  # [zone, type, supplier]: new units that the market takes as stock
    latest: Array  # [zone, type]: the latest rents that are known, for options in which nothing is let
    given: Changes  # the attributes that the market takes as given
    market: Any = None

    def shown_to(self, mechanism: Mechanism) -> Mechanism:
        """A copy and not a wrapper, so that messages name the user's class."""
        seeing = copy(mechanism)
        for hook in filter(partial(defines, mechanism), ("bid", "cost", "welfare")):
            vars(seeing)[hook] = partial(self._call, getattr(mechanism, hook))
        return seeing

    def _call(self, hook: Callable[[Any], Any], market: City) -> Any:
        return hook(replace(self, market=market))

    def __getattr__(self, name: str) -> Any:
        market = self.market  # None while it is unpickled
        if name == "new_units":
            return market.new_units + self.planned
        if name == "new":
            return self.new_units.sum(axis=2)
        if name == "rent":
            return market.rent + np.nan_to_num(self.latest) * ~market.has_rent
        if name == "attributes" and self.given:
            columns = attributes_by_name(market) | self.given
            return np.stack([columns[key] for key in self.data.attributes.names], axis=1)
        return getattr(market, name)


def attributes_by_name(city: City) -> Changes:
    return dict(zip(city.data.attributes.names, city.attributes.T, strict=True))

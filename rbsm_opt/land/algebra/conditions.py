"""Every condition of equilibrium as a Pyomo constraint, with complementarity as the objective."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.algebra.statement import Statement
from rbsm_opt.land.algebra.terms import LimitKey, Offer, Option
from rbsm_opt.land.auction import option_means


class Conditions(Statement):
    """Within a zone, quantities are shares of its units, so that an almost empty zone stays well posed."""

    def state_problem(self) -> None:
        self.add_prices()
        self.add_feedback()
        self.add_auction()
        self.add_supply()
        self.add_location()
        self.add_attributes()
        if self.economy.adjusts_costs:
            self.add_cost_adjustments()
        self.add_regulations()

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.model.log_new[offer])

    def located(self, agent: str, option: Option) -> Any:
        return self.units(option) * self.chance(agent, option)

    def add_auction(self) -> None:
        self.add_rents()

        @self.model.Constraint(list(self.terms.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            return m.rent[option] == self.logsum(option)

    def add_supply(self) -> None:
        model, terms = self.model, self.terms
        self.add_variable("log_new", terms.keyed(self.start.log_new, terms.offers), "ln of new units")
        self.add_variable(
            "log_units", terms.keyed(self.start.mix.log_units, terms.zones), "ln of a zone's units"
        )

        @model.Constraint(list(terms.offers))
        def supply_follows_profit(m: Any, *offer: Any) -> Any:
            return m.log_new[offer] == self.log_supply(offer, m.rent[offer[1:]])

        @model.Constraint(list(terms.groups))
        def suppliers_build_their_share(m: Any, group: str) -> Any:
            return self.output(group) == 1

        @model.Constraint(list(terms.zones))
        def shares_add_up(m: Any, zone: str) -> Any:
            return pyo.log(sum(map(self.share, terms.options_in[zone])) + self.off_market_share(zone)) == 0

    def new_share(self, offer: Offer) -> Any:
        return pyo.exp(self.model.log_new[offer] - self.model.log_units[offer[1]])

    def share(self, option: Option) -> Any:
        """The option's part in its zone's units."""
        return self._share_of(self.stock[option], option[0]) + sum(
            map(self.new_share, self.terms.offers_of[option])
        )

    def off_market_share(self, zone: str) -> Any:
        return self._share_of(float(self.economy.neighbourhoods.off_market[self.terms.zones[zone]]), zone)

    def _share_of(self, units: float, zone: str) -> Any:
        return units * pyo.exp(-self.model.log_units[zone]) if units else 0

    def add_location(self) -> None:
        model, terms = self.model, self.terms

        @model.Constraint(list(terms.agents))
        def everyone_is_housed(m: Any, agent: str) -> Any:
            """Eq. 11. One follows from the others; the anchor's level takes its place and ends at 0."""
            housed = sum(pyo.exp(m.log_units[zone]) * self.composition(agent, zone) for zone in terms.zones)
            anchor = m.level[terms.anchor_of[agent]] if agent in terms.anchor_of else 0
            return housed / self.count[agent] + anchor == 1

    def composition(self, agent: str, zone: str) -> Any:
        """The share of the zone's units that the agent occupies."""
        options = (option for option in self.terms.options_in[zone] if agent in self.fixed_bids[option])
        return sum(self.share(option) * self.chance(agent, option) for option in options)

    def add_attributes(self) -> None:
        model, terms, hoods = self.model, self.terms, self.economy.neighbourhoods
        lagged = np.broadcast_to(self.economy.lagged[0], self.start.point.attributes.shape)

        @model.Constraint(list(model.attribute))
        def attributes_follow_location(m: Any, name: str, zone: str) -> Any:
            """Eq. 21."""
            n, z = terms.attributes[name], terms.zones[zone]
            traits, of_types = (
                terms.keyed(hoods.of_agents[:, n], terms.agents),
                hoods.of_options[z, :, n].tolist(),
            )
            mean = sum(trait * self.composition(agent, zone) for agent, trait in traits.items() if trait)
            mean += sum(
                x * self.share(o) for o in terms.options_in[zone] if (x := of_types[terms.options[o][1]])
            )
            mean += float(hoods.off_market_mean[z, n]) * self.off_market_share(zone)
            value = mean if hoods.is_mean[n] else pyo.exp(m.log_units[zone]) * mean
            return m.attribute[name, zone] == self._after_inertia(
                value - float(hoods.origin[n]), lagged[z, n]
            )

    def _after_inertia(self, value: Any, lagged: float) -> Any:
        inertia = self.economy.inertia
        return (1 - inertia) * value + inertia * float(lagged) if inertia else value

    def add_cost_adjustments(self) -> None:
        model, terms, economy = self.model, self.terms, self.economy
        in_zone: dict[tuple[str, str], list[Offer]] = {}
        in_type: dict[tuple[str, str], list[Offer]] = {}
        for offer in terms.offers:
            in_zone.setdefault(offer[:2], []).append(offer)
            in_type.setdefault(offer[::2], []).append(offer)
        totals = {
            key: pyo.value(sum(map(self.new, offers)))
            for key, offers in in_type.items()
            if economy.links_zones
        }
        self.add_variable("type_output", totals, "a supplier's new units of a type")
        lagged = np.broadcast_to(economy.lagged[1], self.start.point.adjustments.shape).reshape(
            economy.costs.shape
        )
        if economy.anticipation:
            self._add_winners_means()

        @model.Constraint(list(totals))
        def type_output_adds_up(m: Any, *key: Any) -> Any:
            return m.type_output[key] == sum(map(self.new, in_type[key]))

        @model.Constraint(list(terms.offers))
        def costs_follow_output(m: Any, *offer: Any) -> Any:
            """Economies of scale and scope, and pi' (section 2.3.2)."""
            position, neighbours = terms.offers[offer], in_zone[offer[:2]]
            scale, scope_zone, scope_type = economy.economies[:, position[2]].tolist()
            saving = (scale - scope_zone - scope_type) * self.new(offer)
            saving += scope_zone * sum(map(self.new, neighbours)) if scope_zone else 0
            saving += scope_type * m.type_output[offer[::2]] if scope_type else 0
            value = (1 + economy.anticipation) * saving
            if economy.anticipation:
                value += economy.anticipation * economy.ratio * self._rent_gain(offer, neighbours)
            return m.adjustment[offer] == self._after_inertia(value, lagged[position])

    def _add_winners_means(self) -> None:
        """The expected trait and taste of each option's winner."""
        model, terms = self.model, self.terms
        features = {"trait": self.economy.neighbourhoods.of_agents, "taste": self.economy.tastes}
        first = {
            (kind, name, *option): mean
            for kind, columns in features.items()
            for name, n in terms.attributes.items()
            for option, mean in terms.keyed(
                option_means(self.start.auction.winners, columns)[..., n], terms.options
            ).items()
        }
        self.add_variable("winners_mean", first, "mean trait or taste of an option's occupants")

        @model.Constraint(list(first))
        def winners_mean_follows_bids(m: Any, kind: str, name: str, *option: Any) -> Any:
            values = terms.keyed(features[kind][:, terms.attributes[name]], terms.agents)
            mean = sum(values[a] * self.chance(a, option) for a in self.fixed_bids[option] if values[a])
            return m.winners_mean[kind, name, *option] == mean

    def _rent_gain(self, offer: Offer, neighbours: list[Offer]) -> Any:
        """What one more unit adds to the rents of the supplier's units in the zone (eq. B9)."""
        model, hoods, (_, zone, kind) = self.model, self.economy.neighbourhoods, offer
        z, v, _ = self.terms.offers[offer]
        gain = 0
        for name, n in self.terms.attributes.items():
            exposure = sum(
                self.new_share(other) * model.winners_mean["taste", name, *other[1:]] for other in neighbours
            )
            added = model.winners_mean["trait", name, zone, kind] + float(hoods.of_options[z, v, n])
            if hoods.is_mean[n]:
                gain += exposure * (added - self._mean(name, zone))
            else:
                gain += exposure * added * pyo.exp(model.log_units[zone])
        return gain

    def _mean(self, name: str, zone: str) -> Any:
        """The zone's mean as its occupants make it, which differs from `attribute` under inertia."""
        model, terms, hoods = self.model, self.terms, self.economy.neighbourhoods
        n, z = terms.attributes[name], terms.zones[zone]
        if not self.economy.inertia:
            return model.attribute[name, zone] + float(hoods.origin[n])
        return float(hoods.off_market_mean[z, n]) * self.off_market_share(zone) + sum(
            self.share(o)
            * (model.winners_mean["trait", name, *o] + float(hoods.of_options[*terms.options[o], n]))
            for o in terms.options_in[zone]
        )

    def add_regulations(self) -> None:
        self.add_slacks()

        @self.model.Constraint(list(self.limits))
        def limits_hold(m: Any, *key: Any) -> Any:
            """slack = ln(allowed / used). Over the whole city a logarithm would make the Hessian dense."""
            limit = self.limits[key]
            if limit.in_one_zone:
                return self._log_side(key, -1) - self._log_side(key, 1) == m.slack[key]
            terms = [(w, w * x) for w, x in self.weighted(limit)]
            used, allowed = (sum(abs(pyo.value(x)) for w, x in terms if sign * w > 0) for sign in (1, -1))
            size = max(abs(limit.room), min(used, allowed) if limit.equality else allowed)
            gap = (self.room(key) - sum(x for _, x in terms)) / (size if limit.room else 1.0)
            if limit.equality:
                return gap == 0
            m.slack[key].value = max(pyo.value(gap), 0.0)
            return gap == m.slack[key]

    def room(self, key: LimitKey) -> Any:
        """What a limit leaves for new units. A policy may move it, but not through 0."""
        return self.limits[key].room

    def _log_side(self, key: LimitKey, sign: int) -> Any:
        """ln of what is used (+1) or allowed (-1), about its largest term so that none underflows."""
        limit = self.limits[key]
        logs = [self.model.log_new[o] + np.log(sign * w) for o, w in limit.on_new.items() if sign * w > 0]
        if sign * limit.room < 0:
            logs.append(pyo.log(-sign * self.room(key)))
        centre = max(map(pyo.value, logs))
        return centre + pyo.log(sum(pyo.exp(log - centre) for log in logs))

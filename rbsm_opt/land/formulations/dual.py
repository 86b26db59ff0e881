"""`dual`: the convex program in bid levels and shadow prices."""

from typing import Any

import pyomo.environ as pyo

from rbsm_opt.land.algebra.search import OuterLoop
from rbsm_opt.land.algebra.statement import Statement
from rbsm_opt.land.algebra.terms import Offer, Option


class DualProgram(Statement):
    """Minimise suppliers' surplus + the value of the stock + the value of the limits - the agents' levels.

    Minimising over rho turns the sum of exponentials into the logsum of profits, and keeps the Hessian
    sparse. Rents are variables of their own for the same reason.
    """

    def state_problem(self) -> None:
        model, terms, economy = self.model, self.terms, self.economy
        self.add_prices()
        self.add_feedback(frozen=True)
        self.add_rents()
        for anchor in set(terms.anchor_of.values()):
            model.level[anchor].fix()

        @model.Constraint(list(terms.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            """Eq. 5."""
            chances = sum(self.chance(agent, option) for agent in self.fixed_bids[option])
            return chances + (pyo.exp(-m.rent[option]) if self.has_vacancies(option) else 0) == 1

        suppliers = sum(map(self.new, terms.offers))
        suppliers += sum(float(economy.totals[g]) * model.rho[group] for group, g in terms.groups.items())
        limits = sum(limit.room * model.gamma[key] for key, limit in self.limits.items())
        owners = sum(stock * model.rent[option] for option, stock in self.stock.items() if stock)
        agents = sum(count * model.level[agent] for agent, count in self.count.items())
        model.surplus = pyo.Objective(expr=suppliers + limits + economy.ratio * (owners - agents))

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.log_supply(offer, self.model.rent[offer[1:]]))

    def located(self, agent: str, option: Option) -> Any:
        return self.units(option) * self.chance(agent, option)


class Dual(OuterLoop):
    statement_class = DualProgram
    bytes_per_bid = 8_000

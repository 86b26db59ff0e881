"""`dual`: the convex program in bid levels and shadow prices."""

from typing import Any

import pyomo.environ as pyo

from rbsm_opt.land.formulations.algebra.ipopt import OuterLoop
from rbsm_opt.land.formulations.algebra.statement import Offer, Statement
from rbsm_opt.land.model import auction, supply, vacancy


class DualProgram(Statement):
    """Minimise suppliers' surplus + the value of the stock + the value of the limits - the agents' levels.

    Minimising over rho turns the sum of exponentials into the logsum of profits, and keeps the Hessian
    sparse. Rents are variables of their own for the same reason.
    """

    def state_problem(self) -> None:
        model, economy = self.model, self.economy
        self.add_prices()
        self.add_feedback(frozen=True)
        auction.add_rents(self)
        for anchor in set(self.anchor_of.values()):
            model.level[anchor].fix()

        @model.Constraint(list(self.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            chances = sum(self.chance(agent, option) for agent in self.fixed_bids[option])
            return chances + vacancy.rate(self, option, m.rent[option]) == 1

        suppliers = sum(map(self.new, self.offers))
        suppliers += sum(float(economy.totals[g]) * model.rho[group] for group, g in self.groups.items())
        limits = sum(limit.room * model.gamma[key] for key, limit in self.limits.items())
        owners = sum(stock * model.rent[option] for option, stock in self.stock.items() if stock)
        agents = sum(count * model.level[agent] for agent, count in self.count.items())
        model.surplus = pyo.Objective(expr=suppliers + limits + economy.ratio * (owners - agents))

    def new(self, offer: Offer) -> Any:
        return pyo.exp(supply.log_supply(self, offer))


class Dual(OuterLoop):
    statement_class = DualProgram
    bytes_per_bid = 8_000

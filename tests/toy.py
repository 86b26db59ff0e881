"""One good with linear demand and supply: the smallest market that the commands can run."""

from dataclasses import dataclass

import pandas as pd

from rbsm_opt import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.core import Market, Overview, Result, Run


@dataclass(frozen=True, repr=False)
class ToyResult(Result):
    zone: str
    price: float
    run: Run
    options: dict
    residual: float = 1e-12
    warnings: tuple = ("the market is thin",)

    def overview(self):
        return Overview("Equilibrium found", evidence=f"The price in {self.zone} is {self.price}.")

    def tables(self):
        return {"prices": pd.DataFrame({"zone": [self.zone], "price": [self.price]})}

    def summary(self):
        return {**super().summary(), "options": self.options}

    def distance(self, other):
        return abs(self.price - other.price)


@dataclass(frozen=True)
class ToyMarket(Market):
    zone: str = "north"
    demand: float = 6.0
    bias: float = 0.0  # the error of the iterative formulation

    kind = "toy"
    formulations = ("exact", "iterative", "picky")
    tables = settings = replace = None

    @classmethod
    def from_folder(cls, folder):
        zones = folder.table("zones")
        return cls(zones.index("zone")[0], zones.numbers("demand")[0])

    def check(self):
        if self.demand < 0:
            raise InfeasibleError("Nobody wants the good.")
        return "The model is feasible."

    def solve(self, formulation="exact", *, max_iterations=50, solver_options=None, log=False, start=None):
        self.check()
        if formulation == "picky":
            raise InputError("picky takes no such model.")
        if max_iterations < (9 if formulation == "iterative" else 1):
            raise ConvergenceError("Out of iterations.", None, {"a": 0.5, "b": 0.25}, max_iterations)
        price = self.demand / 2 + self.bias * (formulation == "iterative")
        options = {"solver_options": solver_options, "log": log, "start": start}
        return ToyResult(self.zone, price, Run(formulation, "toy", 9, 3.0, 1.0, 5, 4), options)

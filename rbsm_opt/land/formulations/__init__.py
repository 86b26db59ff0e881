"""One file for each way to state and solve the equilibrium."""

from importlib import import_module

from rbsm_opt.land.formulations.formulation import Formulation

FORMULATIONS = {  # name: module and class, imported on first use since Pyomo is slow to load
    "clearing": "clearing.Clearing",
    "reduced": "reduced.Reduced",
    "entropy": "entropy.Entropy",
    "dual": "dual.Dual",
    "newton": "newton.Newton",
    "fixed-point": "fixed_point.FixedPoint",
}


def formulation_class(name: str) -> type[Formulation]:
    module, _, attribute = FORMULATIONS[name].partition(".")
    return getattr(import_module(f"{__name__}.{module}"), attribute)

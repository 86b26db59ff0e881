"""One file for each way to state and solve the equilibrium."""

from importlib import import_module

from rbsm_opt.land.formulations.formulation import Formulation

FORMULATIONS: dict[str, str | type[Formulation]] = {  # ours are imported on first use: Pyomo is slow to load
    "clearing": "clearing.Clearing",
    "reduced": "reduced.Reduced",
    "entropy": "convex.Entropy",
    "dual": "convex.Dual",
    "newton": "newton.Newton",
    "fixed-point": "fixed_point.FixedPoint",
}


def formulation_class(name: str) -> type[Formulation]:
    if not isinstance(home := FORMULATIONS[name], str):
        return home
    module, _, attribute = home.partition(".")
    return getattr(import_module(f"{__name__}.{module}"), attribute)

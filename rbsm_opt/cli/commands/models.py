"""Getting a model, checking it, solving it, and taking it elsewhere."""

import inspect
from argparse import Namespace
from pathlib import Path
from typing import Any

import rbsm_opt as rb
from rbsm_opt.cli.arguments import RESULTS, SOLVER, START, command, flag, shared
from rbsm_opt.cli.output import deliver, model_shapes, note, say, warn
from rbsm_opt.errors import InputError


@command("docs/tutorial.md")
@flag("name NAME", "the example to copy (default: list them all)", nargs="?")
@flag("--out DIR", "the folder to copy it to")
def example(args: Namespace, name: str | None = None) -> None:
    """List the bundled models and census tables, or copy one to a folder.

    rbsm example
    rbsm example prototype --out town
    """
    from rbsm_opt.loading import bundled_model, bundled_models, description, model_files
    from rbsm_opt.tables import write_folder

    if name is None:
        models = bundled_models()
        if args.out is not None:
            raise InputError(f"Name the example to copy: {', '.join(models)}.")
        return say("\n".join(f"{key:{max(map(len, models))}}  {description(models[key])}" for key in models))
    folder = bundled_model(name)
    if args.out is None:
        raise InputError(f"Say where to copy it: rbsm example {name} --out DIR")
    write_folder(args.out, model_files(folder), inputs=[folder], by=f"example {name}")
    say(f"Copied '{name}' to {args.out}")


@command("docs/files.md")
@shared("model")
def check(args: Namespace, model: str) -> None:
    """Validate a model, list what was read, and see whether it is feasible.

    rbsm example prototype --out town
    rbsm check town
    """
    from rbsm_opt.tables.market import DeclaredMarket, inputs_of

    market = rb.load(model)
    try:
        say(verdict := market.check())
        for warning in (*getattr(verdict, "warnings", ()), *model_shapes(model).warnings):
            warn(warning)
    finally:  # a misread table is the first thing to look for in an infeasible model
        if isinstance(market, DeclaredMarket):
            say(f"\n{inputs_of(market)}")


@command("docs/land.md")
@shared("model", *RESULTS, "--geojson")
@flag(
    "--formulation NAME",
    "how to solve. Land: clearing, reduced, entropy, dual, newton (usually the fastest) or fixed-point. "
    "Assignment: game or lp. Rental: lemma, flow or game (default: auto, which chooses one)",
)
@flag("--solver NAME", "any Pyomo solver, for a land model (default: the built-in IPOPT)")
@shared("--prices", *SOLVER, *START)
@shared(
    "--starts", help="look for several equilibria of a land model, from N starting points (default: find one)"
)
@shared("--seed", help="the random seed of --starts (default: 0)")
@flag(
    "--one-per-zone",
    "with fixed-point, let only one regulation bind in each zone, as in the original algorithm",
)
@flag(
    "--strict-bounds",
    "with fixed-point, stop outside the original bounds for convergence, in place of warning and "
    "taking shorter steps",
)
@flag("--trace", "record each step of the search in an assignment model")
def solve(args: Namespace, model: str, **options: Any) -> None:
    """Find a model's equilibrium: who lives where, and at what prices.

    rbsm example prototype --out town
    rbsm solve town --out results
    rbsm solve town --starts 20
    """

    if "seed" in options and "starts" not in options:
        raise InputError("--seed only chooses random starts. Add --starts N, or leave it out.")
    market = rb.load(model)
    search, subject = market.solve, f"{market.kind} models"
    if "starts" in options:
        if not hasattr(market, "equilibria"):
            raise InputError(f"--starts does not apply to {subject}. Leave it out.")
        search, subject = market.equilibria, "a search with --starts"
    parameters = inspect.signature(search).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in (name for name in options if name not in parameters):
            word = "solver-option" if name == "solver_options" else name.replace("_", "-")
            raise InputError(f"--{word} does not apply to {subject}. Leave it out.")
    deliver(args, lambda: search(**options), [market.folder, args.start or None])


@command("docs/extending.md")
@shared("model")
@shared(
    "policy",
    nargs="?",
    help="a policy file, to export the search for the best policy (default: the market alone)",
)
@flag("--out DIR", "write the files to this folder", required=True)
@flag(
    "--formulation NAME",
    "which equations to write: clearing, or for the market alone entropy or dual (default: clearing)",
    default="clearing",
)
@flag("--cold", "write a cold start as the initial values, and not the solution", default=False)
def export(args: Namespace, model: str, formulation: str, cold: bool, policy: str | None = None) -> None:
    """Write a land model, or a policy problem, as files for other solvers.

    rbsm example prototype --out town
    rbsm export town --out market
    rbsm export town town/policies/mixing.toml --out planner
    """
    from rbsm_opt.policy import PolicyProblem
    from rbsm_opt.solvers.external import files_of
    from rbsm_opt.tables import check_out, write_folder

    if (market := rb.load(model)).kind != "land":
        raise InputError(f"Only land models can be exported, and this is of kind '{market.kind}'.")
    check_out(args.out, inputs := [market.folder, policy])
    problem = PolicyProblem(market, policy, formulation=formulation) if policy else market.build(formulation)
    write_folder(args.out, files := files_of(problem.export(cold=cold)), inputs=[*inputs, *args.read])
    say(files["README.txt"].decode().rstrip())
    note(f"The files are in {args.out}")


@command("docs/muland.md")
@flag("folder DIR", "a mu-Land folder, or its input folder")
@shared("--out")
@flag(
    "--scale-stock",
    "scale each market's stock to equal its demand, in place of building or leaving vacant the difference",
)
@flag("--decimal MARK", "the files' decimal mark, . or , (default: a point)", choices=(".", ","))
@flag(
    "--zones-by",
    "if the options are not in equal runs by zone: give each the attributes of its own zone (key), "
    "or those that mu-Land gives its row (position)",
    choices=("key", "position"),
)
def import_muland(args: Namespace, folder: str, **options: Any) -> None:
    """Convert a mu-Land folder to a land model.

    rbsm import-muland my-city --out model
    rbsm solve model
    """

    deliver(args, lambda: rb.import_muland(folder, **options), [folder, Path(folder, "input")])

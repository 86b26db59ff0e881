from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from rbsm_opt.cli.arguments import add_out, add_solver, add_workers, given, names, whole_number
from rbsm_opt.cli.output import deliver, note
from rbsm_opt.errors import ConvergenceError, InputError

HELP = "Solve a model, or a suite of models, with every formulation, side by side."
EXAMPLE = """
rbsm example prototype --out town
rbsm compare town
rbsm compare --suite tiny --formulation newton,reduced --out comparison
"""
MANUAL = "docs/formulations.md"
CHECKPOINT = ".rbsm-suite"  # inside --out, until the suite is whole
OPTIONS = ("formulations", "max_iterations", "solver_options")
OF_SUITES = ("seed", "time_limit", "memory_limit", "executor", "workers")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a model folder, or its model.toml")
    add_out(parser)
    parser.add_argument("--latex", action="store_true", help="also write the tables as LaTeX")
    several: dict[str, Any] = {"action": "extend", "type": names, "metavar": "NAME"}
    parser.add_argument(
        "--formulation",
        dest="formulations",
        help="compare only these; repeat the flag or separate the names with commas (default: all)",
        **several,
    )
    parser.add_argument(
        "--solver",
        dest="solvers",
        help="any Pyomo solver, or for a suite several (default: rbsm.ipopt, the built-in IPOPT)",
        **several,
    )
    add_solver(parser)
    suite = parser.add_argument_group("many models")
    suite.add_argument(
        "--suite",
        metavar="NAME",
        help="in place of MODEL: a set of synthetic cities (tiny, small or large), or a folder of "
        "model folders",
    )
    suite.add_argument(
        "--seed",
        type=whole_number(0),
        metavar="S",
        help="the first random seed of the synthetic cities (default: 0)",
    )
    suite.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="the most processor time for each run (default: 60)",
    )
    suite.add_argument(
        "--memory-limit", type=float, metavar="GB", help="the most memory for each run (default: 4)"
    )
    add_workers(suite)


def run(args: Namespace) -> None:
    if (args.model is None) == (args.suite is None):
        raise InputError("Give either a MODEL or --suite NAME. See `rbsm compare --help`.")
    if args.latex and args.out is None:
        raise InputError("--latex writes files. Add --out DIR.")
    (_one_model if args.suite is None else _suite)(args)


def _one_model(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.studies.compare import Comparison, comparison

    for name in given(args, *OF_SUITES):
        raise InputError(f"--{name.replace('_', '-')} applies only to a --suite. Leave it out.")
    if len(args.solvers or ()) > 1:
        raise InputError(
            "One model is compared with one --solver. For several, give its parent folder as --suite."
        )
    market = load(args.model)
    options = given(args, *OPTIONS, "log") | ({"solver": args.solvers[0]} if args.solvers else {})

    def work() -> Comparison:
        result = comparison(market, **options)
        return result.with_latex() if args.latex else result

    deliver(args, work, [market.folder])


def _suite(args: Namespace) -> None:
    from rbsm_opt.studies.suite import SuiteComparison, compare_suite
    from rbsm_opt.studies.sweep.checkpoint import discard

    if args.log:
        raise InputError("--log does not apply to a suite, whose solvers run side by side. Leave it out.")
    del args.model
    checkpoint, statuses = None if args.out is None else Path(args.out, CHECKPOINT), set[str]()

    def work() -> SuiteComparison:
        result = compare_suite(
            args.suite, checkpoint=checkpoint, **given(args, *OPTIONS, *OF_SUITES, "solvers")
        )
        statuses.update(result.runs["status"])
        return result.with_latex() if args.latex else result

    try:
        deliver(args, work, [model.parent for model in Path(args.suite).glob("*/model.toml")])
    except KeyboardInterrupt:
        if checkpoint and checkpoint.exists():
            note("The finished runs are kept. Run the same command again to resume.")
        raise
    if checkpoint and "crashed" in statuses:
        note("Run the same command again to retry the runs that crashed.")
    elif checkpoint:
        discard(checkpoint)
    if "solved" not in statuses:
        raise ConvergenceError("No run solved its model.")

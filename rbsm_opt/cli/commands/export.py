from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model
from rbsm_opt.cli.output import note, say
from rbsm_opt.errors import InputError

HELP = "Write a land model, or a policy problem, as files for other solvers."
EXAMPLE = """
rbsm example prototype --out town
rbsm export town --out market
rbsm export town town/policies/mixing.toml --out planner
"""
MANUAL = "docs/extending.md"


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "policy",
        nargs="?",
        metavar="POLICY.toml",
        help="a policy file, to export the search for the best policy (default: the market alone)",
    )
    parser.add_argument("--out", metavar="DIR", required=True, help="write the files to this folder")
    parser.add_argument(
        "--formulation",
        default="clearing",
        metavar="NAME",
        help="which equations to write: clearing, or for the market alone entropy or dual "
        "(default: clearing)",
    )
    parser.add_argument(
        "--cold", action="store_true", help="write a cold start as the initial values, and not the solution"
    )


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.policy import PolicyProblem
    from rbsm_opt.solvers.export import files_of
    from rbsm_opt.tables import check_out, write_folder

    market = load(args.model)
    if market.kind != "land":
        raise InputError(f"Only land models can be exported, and this is of kind '{market.kind}'.")
    check_out(args.out, inputs := [market.folder, args.policy])
    problem = (
        market.build(args.formulation)
        if args.policy is None
        else PolicyProblem(market, args.policy, formulation=args.formulation)
    )
    files = files_of(problem.export(cold=args.cold))
    write_folder(args.out, files, inputs=[*inputs, *args.read])
    say(files["README.txt"].decode().rstrip())
    note(f"The files are in {args.out}")

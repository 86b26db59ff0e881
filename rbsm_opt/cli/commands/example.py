from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.output import say
from rbsm_opt.errors import InputError

HELP = "List the bundled models and census tables, or copy one to a folder."
EXAMPLE = """
rbsm example
rbsm example prototype --out town
"""
MANUAL = "docs/tutorial.md"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", metavar="NAME", help="the example to copy (default: list them all)"
    )
    parser.add_argument("--out", metavar="DIR", help="the folder to copy it to")


def run(args: Namespace) -> None:
    from rbsm_opt.loading import bundled_model, bundled_models, description, model_files
    from rbsm_opt.tables import write_folder

    if args.name is None:
        models = bundled_models()
        if args.out is not None:
            raise InputError(f"Name the example to copy: {', '.join(models)}.")
        for name, folder in models.items():
            say(f"{name:{max(map(len, models))}}  {description(folder)}")
        return
    folder = bundled_model(args.name)
    if args.out is None:
        raise InputError(f"Say where to copy it: rbsm example {args.name} --out DIR")
    write_folder(args.out, model_files(folder), inputs=[folder], by=f"example {args.name}")
    say(f"Copied '{args.name}' to {args.out}")

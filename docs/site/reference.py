"""The generated pages: one for each public function and class, and one for the commands."""

import argparse
import inspect
import pkgutil
import re
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import rbsm_opt
from rbsm_opt.cli import _parser

# The parts of the Python reference, each with its packages. A name goes to the first that has it.
PARTS = {
    "Land markets": ["loading", "land"],
    "Policy": ["policy"],
    "Calibration and forecasts": ["calibration", "forecasting", "muland"],
    "Studies": ["appraisal", "scenarios", "studies"],
    "Roads": ["roads"],
    "Assignment markets": ["assignment"],
    "Rental markets": ["rental"],
    "Reports": ["report"],
    "Errors": ["errors"],
    "Solvers": ["solvers"],
    "Building blocks": [""],
}
INTERNAL = {"LandData"}  # of which the manual shows only the labels
CONSTANTS = {  # which have no docstrings
    "rbsm_opt.studies.replicate.PAPERS": "The titles of the papers, by the names that `rb.replicate` takes.",
    "rbsm_opt.studies.replicate.VERDICTS": "The verdicts that a `Replication` can give a published figure.",
}


@cache
def modules() -> list[ModuleType]:
    found = pkgutil.walk_packages(rbsm_opt.__path__, "rbsm_opt.")
    return [rbsm_opt, *(import_module(each.name) for each in found if "__main__" not in each.name)]


@cache
def exported() -> dict[str, Any]:
    """Everything in an `__all__`, by the first path that imports it."""
    found: dict[int, tuple[str, Any]] = {}
    for module in modules():
        for name in getattr(module, "__all__", ()):
            if not inspect.ismodule(thing := getattr(module, name)):
                found.setdefault(id(thing), (f"{module.__name__}.{name}", thing))
    return dict(found.values())


def gives(thing: Any) -> str:
    """As text, the types that a function returns, or that a class's members do."""
    if not inspect.isclass(thing):
        function = getattr(thing, "fget", None) or getattr(thing, "func", thing)  # of a property
        return str(getattr(function, "__annotations__", {}).get("return", ""))
    types = [str(kind) for name, kind in inspect.get_annotations(thing).items() if name[0] != "_"]
    members = [member for name, member in inspect.getmembers(thing) if name[0] != "_"]
    return " ".join(types + [gives(member) for member in members if not inspect.isclass(member)])


@cache
def public() -> dict[str, Any]:
    """What is exported, and the classes that a user gets from it without importing them."""
    classes = {
        thing.__name__: thing
        for module in modules()
        for thing in vars(module).values()
        if inspect.isclass(thing) and thing.__module__ == module.__name__
    }
    classes |= {name.rpartition(".")[2]: thing for name, thing in exported().items()}  # these come first
    things = list(exported().values())
    for thing in things:  # which grows
        for word in re.findall(r"\w+", gives(thing)):
            if word in classes and word not in INTERNAL and classes[word] not in things:
                things.append(classes[word])
    return exported() | {f"{each.__module__}.{each.__name__}": each for each in things[len(exported()) :]}


def heading(title: str, line: str = "=") -> str:
    return f"{title}\n{line * len(title)}\n\n"


def summary(name: str) -> str:
    """The first sentence of a docstring."""
    text = CONSTANTS.get(name) or inspect.getdoc(public()[name])
    return re.split(r"(?<=\.) (?=[A-Z`])", " ".join(text.partition("\n\n")[0].split()))[0]


def page_of(name: str, thing: Any) -> str:
    module, _, short = name.rpartition(".")
    if inspect.isclass(thing):
        body = f".. autoclass:: {name}\n   :members:\n   :inherited-members: BaseException, tuple\n"
    elif callable(thing):
        body = f".. autofunction:: {name}\n"
    else:
        body = f".. py:data:: {short}\n   :module: {module}\n   :value: {thing!r}\n\n   {summary(name)}\n"
    line = f".. code-block:: python\n\n   from {module} import {short}\n\n" * (name in exported())
    return heading(short) + line + body


def python_pages() -> dict[str, str]:
    pages, placed = {}, set()
    for title, packages in PARTS.items():
        starts = tuple(f"rbsm_opt.{package}" for package in packages)
        names = [
            name
            for name, thing in public().items()
            if name not in placed and (thing.__module__ if callable(thing) else name).startswith(starts)
        ]
        placed.update(names)
        pages |= {f"python/{name}.rst": page_of(name, public()[name]) for name in names}
        pages[f"python/{title.lower().replace(' ', '-')}.rst"] = (
            f"{heading(title)}.. list-table::\n\n"
            + "".join(f"   * - :py:obj:`~{name}`\n     - {summary(name)}\n" for name in names)
            + "\n.. toctree::\n   :hidden:\n\n"
            + "".join(f"   {name}\n" for name in names)
        )
    pages["python.rst"] = (
        heading("Functions and classes")
        + "Every public name, as ``help()`` describes it. Start from `rb.load`, which reads a model folder.\n"
        + "The examples run in a checkout, beside ``models/``.\n\n"
        + ".. toctree::\n   :maxdepth: 2\n   :titlesonly:\n\n"
        + "".join(f"   python/{title.lower().replace(' ', '-')}\n" for title in PARTS)
    )
    return pages


def commands() -> dict[str, argparse.ArgumentParser]:
    return _parser()._subparsers._group_actions[0].choices


def plain(text: str | None) -> str:
    """Help text as Markdown, in which only its backticks mean anything."""
    parts = " ".join((text or "").split()).split("`")
    parts[::2] = [re.sub(r"([*_<>\[\]|\\$])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def sentence(text: str) -> str:
    """A flag's help, with a capital unless it starts with a name to type."""
    return plain(text if re.match(r"\w+-", text) else text[0].upper() + text[1:])


def command_section(name: str, parser: argparse.ArgumentParser) -> str:
    formatter = argparse.HelpFormatter(parser.prog, width=88)
    formatter.add_usage(parser.usage, parser._actions, parser._mutually_exclusive_groups, prefix="")
    rows = [
        f"| `{formatter._format_action_invocation(action)}` | {sentence(formatter._expand_help(action))} |\n"
        for action in parser._actions
        if action.dest != "help"
    ]
    example = "\n".join(re.findall(r"(?m)^  (rbsm .*)", parser.epilog))
    return (
        f"(rbsm-{name})=\n## rbsm {name}\n\n{plain(parser.description)}\n\n"
        f"```text\n{formatter.format_help()}```\n\n"
        f"| Argument | Meaning |\n| --- | --- |\n{''.join(rows)}\n"
        f"For example:\n\n```sh\n{example}\n```\n\nIn the manual: []({parser.epilog.split()[-1]}).\n\n"
    )


def commands_page() -> str:
    rows = "".join(f"| `rbsm {name}` | {plain(each.description)} |\n" for name, each in commands().items())
    return (
        "# Commands\n\nEvery command, as `rbsm COMMAND --help` describes it.\n"
        "In the examples, a name that starts with `my-` stands for a file or folder of your own.\n\n"
        f"| Command | Purpose |\n| --- | --- |\n{rows}\n```text\n{_parser().epilog}\n```\n\n"
        + "".join(command_section(name, parser) for name, parser in commands().items())
    )


def reference_pages() -> dict[str, str]:
    """The pages' text, by file name."""
    return {"commands.md": commands_page(), **python_pages()}

"""`help()` and `--help` are enough to make a call: they explain every argument, and their examples run."""

import dis
import doctest
import inspect
import re
import runpy
import shlex
from dataclasses import is_dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import _parser, main
from rbsm_opt.core import Result

ROOT = Path(__file__).parents[1]
REFERENCE = runpy.run_path(str(ROOT / "docs/site/reference.py"))
CLASSES = [thing for thing in REFERENCE["public"]().values() if inspect.isclass(thing)]


def members(cls):
    """A class's public members, apart from those that it has from Python's own classes."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("rbsm_opt")]
    return {name: getattr(cls, name) for base in own for name in vars(base) if name[0] != "_"}


def public():
    """The functions and classes of the site's reference and their methods, by where they are defined."""
    things = [*REFERENCE["public"]().values(), *(each for cls in CLASSES for each in members(cls).values())]
    return {f"{thing.__module__}.{thing.__qualname__}": thing for thing in things if callable(thing)}


PUBLIC = public()
EXAMPLES = {name: thing for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")}


def arguments(thing):
    """The fields of a dataclass are attributes and not arguments."""
    if inspect.isclass(thing):
        if hasattr(thing, "__dataclass_fields__") or not inspect.isfunction(thing.__init__):
            return set()
        thing = thing.__init__
    return {name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"}


def explained(thing, heading="Parameters"):
    """The explanation of each name under a heading of the docstring."""
    section = (inspect.getdoc(thing) or "").partition(f"{heading}\n{'-' * len(heading)}\n")[2]
    section = re.split(r"\n\w+\n-{3,}\n", section)[0]
    entries = re.findall(r"^([*\w][*\w, ]*)(?::.*)?((?:\n    \S.*)+)", section, re.MULTILINE)
    return {name: text for names, text in entries for name in re.findall(r"\w+", names)}


def attributes(cls):
    """The explanation of each public attribute and property, or "" if `help(cls)` gives none."""
    names = {name for name, member in members(cls).items() if not callable(member)}
    for base in (base for base in cls.__mro__ if base.__module__.startswith("rbsm_opt")):
        names |= set(inspect.get_annotations(base))
        if "__init__" in vars(base) and not is_dataclass(base):
            code = dis.get_instructions(inspect.unwrap(base.__init__))
            names |= {step.argval for step in code if step.opname == "STORE_ATTR"}
    listed = explained(cls, "Attributes")
    properties = {
        name: member.__doc__ or inspect.getdoc(member) or ""
        for name, member in members(cls).items()
        if isinstance(member, property | cached_property)
    }
    return {name: listed.get(name) or properties.get(name, "") for name in names if name[0] != "_"}


def test_every_public_attribute_is_explained():
    assert {"periods", "rents", "residual"} <= set(attributes(PUBLIC["rbsm_opt.forecasting.result.Forecast"]))
    missing = [
        f"{cls.__name__}.{name}" for cls in CLASSES for name, text in attributes(cls).items() if not text
    ]
    gone = [
        f"{cls.__name__}.{name}"
        for cls in CLASSES
        for name in explained(cls, "Attributes").keys() - attributes(cls).keys()
    ]
    assert (missing, gone) == ([], [])


def test_every_public_argument_is_explained():
    assert {"formulation", "start"} <= arguments(PUBLIC["rbsm_opt.land.market.LandMarket.solve"])
    missing = {name: arguments(thing) - set(explained(thing)) for name, thing in PUBLIC.items()}
    assert {name: names for name, names in missing.items() if names} == {}


def test_whatever_returns_something_says_what():
    silent = [
        name
        for name, thing in PUBLIC.items()
        if not inspect.isclass(thing)
        and inspect.signature(thing).return_annotation not in (None, "None")
        and not re.search(r"^(Returns|Yields)\n---", inspect.getdoc(thing) or "", re.MULTILINE)
    ]
    assert silent == []


def test_the_help_of_a_land_market_follows_its_schema():
    schema, text = rb.LandMarket._schema, " ".join(rb.LandMarket.__doc__.split())
    parts = [name for table in schema.tables.values() for name in table.columns]
    meanings, whole = [table.meaning for table in schema.tables.values()], schema.settings.model_json_schema()
    parts += [name for section in whole["$defs"].values() for name in section["properties"]]
    for section in whole, *whole["$defs"].values():
        meanings += [field["description"] for name, field in section["properties"].items() if name != "among"]
    assert [words for words in (*(f"`{part}`" for part in parts), *meanings) if words not in text] == []


def test_the_main_names_have_examples():
    names = [getattr(rb, name) for name in rb.__all__ if not name.endswith("Error") and name != "report"]
    # One needs a folder of mu-Land's, and the other takes half a minute.
    assert [thing for thing in names if thing not in EXAMPLES.values()] == [rb.import_muland, rb.replicate]


def unnamed(result):
    """The index levels and the columns of a result's tables that their explanations leave out."""
    for name, text in attributes(type(result)).items():
        try:
            table = getattr(result, name)
        except rb.InputError:  # it does not apply to this market
            continue
        if isinstance(table, pd.DataFrame | pd.Series):
            text += inspect.getdoc(type(result)).partition("\n---")[0]  # what holds for all of its tables
            fixed = isinstance(table, pd.DataFrame) and not re.search(
                "column for each|down and across|rows of", text
            )
            words = [*filter(None, table.index.names), *(f"`{each}`" for each in (table if fixed else ()))]
            yield from (f"{type(result).__name__}.{name}: {word}" for word in words if word not in text)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_and_its_tables_are_as_explained(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    thing = EXAMPLES[name]
    owner = thing.__qualname__.partition(".")[0]
    names = {owner: getattr(inspect.getmodule(thing), owner)}  # all else must be imported
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert tried
    assert not failed
    results = [each for each in example.globs.values() if isinstance(each, Result)]
    assert [word for result in results for word in unnamed(result)] == []


@pytest.mark.parametrize("name", REFERENCE["commands"]())
def test_a_command_has_an_example_with_real_flags_and_files(name, tmp_path, monkeypatch):
    """Only the copying is run. Any other input must be the user's own, or the output of an earlier line."""
    monkeypatch.chdir(tmp_path)
    parser = REFERENCE["commands"]()[name]
    lines = [shlex.split(line) for line in re.findall(r"^  rbsm (.*)", parser.epilog, re.MULTILINE)]
    assert name in [words[0] for words in lines]
    assert (ROOT / parser.epilog.split()[-1]).is_file()
    assert all(action.help for action in parser._actions)
    written = []
    for words in lines:
        args = _parser().parse_args(words)
        if words[0] == "example":
            assert main(words) == 0
            continue
        paths = [action.dest for action in args.parser._actions if not action.option_strings]
        for path in filter(None, (vars(args).get(dest) for dest in [*paths, "scenarios", "observed"])):
            assert Path(path).exists() or path.startswith("my-") or Path(path).parts[0] in written
        written.append(vars(args).get("out"))

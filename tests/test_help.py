"""`help()` is enough to make a call: it names every argument, and its examples run."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import rbsm_opt as rb
from rbsm_opt.tables.schema import Named, Section

ROOT = Path(__file__).parents[1]


def public():
    """The functions, classes and methods of the listed surface, each once, by where it is defined."""
    lines = (ROOT / "tests/stable/surface.txt").read_text().splitlines()
    found = {}
    for name in (line for line in lines if re.fullmatch(r"rbsm_opt[\w.]+(?<!__init__)", line)):
        owner, _, member = name.rpartition(".")
        thing = getattr(pkgutil.resolve_name(owner), member, None)  # a dataclass's field may be absent
        if callable(thing) and thing.__module__.startswith("rbsm_opt"):
            found[f"{thing.__module__}.{thing.__qualname__}"] = thing
    return found


PUBLIC = public()
EXAMPLES = {name: thing for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")}


def arguments(thing):
    """As in the listed surface, where the fields of a dataclass are attributes and not arguments."""
    if inspect.isclass(thing):
        if hasattr(thing, "__dataclass_fields__") or not inspect.isfunction(thing.__init__):
            return set()
        thing = thing.__init__
    return {name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"}


def explained(thing):
    """The names under Parameters that have an explanation below them."""
    section = (inspect.getdoc(thing) or "").partition("Parameters\n----------\n")[2]
    section = re.split(r"\n\w+\n-{3,}\n", section)[0]
    entries = re.findall(r"^([*\w][*\w, ]*)(?::.*)?\n    \S", section, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(entries)))


def test_every_public_argument_is_explained():
    assert {"formulation", "start"} <= arguments(PUBLIC["rbsm_opt.land.market.LandMarket.solve"])
    missing = {name: arguments(thing) - explained(thing) for name, thing in PUBLIC.items()}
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
    meanings = [entry.meaning for entry in (*schema.tables.values(), *schema.settings.values())]
    for setting in schema.settings.values():
        if isinstance(section := setting.each if isinstance(setting, Named) else setting, Section):
            parts += section.entries
            meanings += [entry.meaning for entry in section.entries.values()]
    assert [words for words in (*(f"`{part}`" for part in parts), *meanings) if words not in text] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    thing = EXAMPLES[name]
    names = dict(vars(inspect.getmodule(thing)))
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried
    assert not failed

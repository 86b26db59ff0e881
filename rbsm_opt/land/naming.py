"""From a land model's settings `money`, `nouns` and `names` to its `Units`.

A noun or a name that is stated for nothing in the tables is refused as a slip. One that a later `replace` of
a table leaves behind is dropped.
"""

import re
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import Any

from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.measures import Submarkets
from rbsm_opt.land.reader import Reader

LABELLED = ("agents", "zones", "types", "options", "suppliers", "regulations")
CONTROL = r"[\x00-\x1f\x7f-\x9f]+"  # such as a line break in a spreadsheet's cell


def units_in(reader: Reader) -> Units:
    settings, agents = reader.settings, reader.inputs["agents"]
    submarkets = dict(zip(reader.agents, agents["submarket"], strict=True))
    known = list(dict.fromkeys([*_labels(reader, "submarket"), *submarkets.values()]))
    nouns = {
        of: {part: (stated if isinstance(stated, str) else stated.get(part)) or of for part in known}
        for of, stated in settings.nouns
    }
    names = {key: _names(reader, key) for key in settings.names_}
    return Units(**dict(settings.money), nouns=nouns, names=names, submarkets=submarkets)


def told_apart(units: Units, submarkets: Submarkets) -> Units:
    """With a noun for each of a solved city's submarkets. Those that have the same get their names too."""
    nouns = {}
    for of in "agents", "units":
        own = {name: units.noun(units.submarket(clusters), of) for name, (_, clusters) in submarkets.items()}
        uses = Counter(own.values())
        nouns[of] = {
            name: noun if uses[noun] == 1 else f"{noun} in '{units.name('submarket', name)}'"
            for name, noun in own.items()
        }
    return replace(units, nouns=nouns)


def of_households(units: Units, submarkets: Submarkets) -> list[str]:
    """The submarkets for which one mean rent stands: those whose noun is households, or else the first."""
    words = told_apart(units, submarkets)
    return [name for name in submarkets if "household" in words.noun(name).casefold()] or list(submarkets)[:1]


def _labels(reader: Reader, key: str, column: str | None = None) -> dict[str, str]:
    """The labels of a key, each with its cell in a column beside it. There are none without such a column."""
    found: dict[str, str] = {}
    for table in (reader.tables[name] for name in LABELLED if name in reader.tables):
        if key in table and (column or key) in table:
            pairs = zip(*(table.labels(name, blank_ok=True) for name in (key, column or key)), strict=True)
            found |= {label: cell for label, cell in pairs if label and cell}
    return found


def _names(reader: Reader, key: str) -> dict[str, str]:
    """A name that several labels share, or that is another's label, has its own label added to it."""
    stated = reader.settings.names_[key]
    stated = _labels(reader, key, stated) if isinstance(stated, str) else stated
    labels = _labels(reader, key)
    names = {label: re.sub(CONTROL, " ", stated[label]) for label in labels if stated.get(label)}
    uses = Counter(names.get(label, label) for label in labels)
    return {label: name if uses[name] == 1 else f"{name} ({label})" for label, name in names.items()}


def strays(reader: Reader) -> Iterator[tuple[tuple[str, ...], InputError]]:
    """The path of each noun or name that is stated for nothing in the tables, and the error that it is."""
    settings = reader.settings
    stated = [("nouns", of, "submarket", nouns) for of, nouns in settings.nouns if isinstance(nouns, dict)]
    for section, entry, key, given in stated + [("names", k, k, own) for k, own in settings.names_.items()]:
        place, labels = f"{section}.{entry}", _labels(reader, key)
        if not labels:
            known = [name for table in LABELLED for name in reader.inputs[table].columns]
            remedy = suggestion(key, known) if section == "names" else "Give one noun for all."
            yield (section, entry), settings.error(place, f"no table has labels of '{key}'. {remedy}")
        elif isinstance(given, dict):
            for label in (label for label in given if label not in labels):
                cause = f"no {key} '{label}'. {suggestion(label, labels)} Correct the entry, or remove it."
                yield (section, entry, label), settings.error(place, cause)
        elif not _labels(reader, key, given):
            cause = f"no table has names in a column '{given}' beside '{key}'. Add one, or remove this."
            yield (section, entry), settings.error(place, cause)


def refuse_strays(reader: Reader, sections: Container[str] = ("nouns", "names")) -> None:
    for path, error in strays(reader):
        if path[0] in sections:
            raise error


def without_strays(reader: Reader, settings: dict[str, Any]) -> dict[str, Any]:
    """These settings, which are edited in place."""
    for (section, entry, *label), _ in strays(reader):
        del (settings[section][entry] if label else settings[section])[label[0] if label else entry]
    return settings

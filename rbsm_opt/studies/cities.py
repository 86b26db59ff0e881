"""The cities of a suite, each with its levels of the factors by which results are grouped.

Synthetic cities are a base city and others that differ from it in one factor. A user's folder of models may
have a table `factors`, with a row for each `city` and a column for each factor.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from rbsm_opt.core import Market
from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.land import synthetic_city
from rbsm_opt.loading import load
from rbsm_opt.tables import Files, column_key
from rbsm_opt.tables.sections import Section, Whole

GRADED = {"sharpness": [1, 4, 16, 64], "externality": [0.3, 3, 10, 30], "room": [1, 4, 0.1, 0.003]}
EASY = {"sharpness": [1, 4], "externality": [0.3, 1.5], "room": [1, 0.1]}
SUITES: dict[str, dict[str, Any]] = {
    "tiny": {"size": [(3, 2, 4), (6, 3, 8)], **EASY},
    "small": {"size": [(6, 3, 12), (3, 2, 4), (10, 4, 30), (20, 6, 60), (25, 8, 80)], **GRADED},
    "large": {"size": [(20, 6, 60), (6, 3, 12), (40, 8, 150), (65, 12, 404)], **GRADED},
}
SEEDS = {"tiny": 1, "small": 3, "large": 5}  # cities at each level
Size = Annotated[list[Annotated[Whole, Field(ge=1)]], Field(min_length=3, max_length=3)]
Levels = Annotated[list[Annotated[float, Field(ge=0)]] | None, Field(min_length=1, max_length=100)]


class Factors(Section):
    """The levels of each factor. The first is the base city's."""

    size: list[Size] = Field(min_length=1, max_length=100)  # agents, types and zones
    sharpness: Levels = None  # mu and lambda together
    mu: Levels = None
    lambda_: Levels = Field(None, alias="lambda")
    externality: Levels = None
    room: Levels = None


@dataclass(frozen=True, eq=False)
class City:
    market: Market | RbsmError  # or why it could not be read
    labels: dict[Any, Any]  # its name as `city`, and its levels


def cities_of(
    suite: str | PathLike[str], factors: Mapping[str, Any] | None, seed: int | None, taken: Collection[str]
) -> list[City]:
    """A name that is both a suite's and a folder's means the suite. No factor has a name that is `taken`."""
    if isinstance(suite, str) and suite in SUITES:
        own = {"size": SUITES[suite]["size"][:1], **factors} if isinstance(factors, Mapping) else factors
        levels = Factors.checked(own or SUITES[suite], "factors").to_dict()
        return list(_synthetic(levels, range(seed or 0, (seed or 0) + SEEDS[suite])))
    if not isinstance(suite, str | PathLike) or not (models := sorted(Path(suite).glob("*/model.toml"))):
        raise InputError(f"There is no suite or folder of models '{suite}'. {suggestion(str(suite), SUITES)}")
    if seed is not None or factors is not None:
        raise InputError("Seeds and factors make synthetic cities. Label your own in a table factors.csv.")
    labels = _labels(Path(suite), pd.Index([model.parent.name for model in models], name="city"), taken)
    return [City(_read(model), row) for model, row in zip(models, labels.to_dict("records"), strict=True)]


def _read(model: Path) -> Market | RbsmError:
    try:
        return load(model.parent)
    except RbsmError as error:
        return error


def _labels(folder: Path, cities: pd.Index, taken: Collection[str]) -> pd.DataFrame:
    if (table := Files(folder).optional("factors")) is None:
        return cities.to_frame()
    table.unique("city")
    rows, labels = cities[table.positions("city", cities)], cities.to_frame()
    for city in cities.difference(rows):
        raise table.error(None, f"there is no row for the city '{city}'. Add one.")
    for name in table.others("city"):
        if column_key(name) in taken:
            raise table.error(None, f"the runs have a column '{name}' of their own. Rename yours.")
        numbers, faults = table.lenient_numbers(name)
        labels[name] = pd.Series(table.labels(name) if faults.any() else numbers, rows).convert_dtypes()
    return labels


def _synthetic(levels: Mapping[str, list[Any]], seeds: range) -> Iterator[City]:
    base = {factor: own[0] for factor, own in levels.items()}
    steps = [(factor, level) for factor, own in levels.items() for level in own if level != base[factor]]
    for factor, level in [("base", None), *steps]:
        grades: dict[str, Any] = base | ({factor: level} if factor in base else {})
        size, sharpness = grades.pop("size"), grades.get("sharpness", 1.0)
        shape = {key: grades[key] for key in grades.keys() & {"externality", "room"}}
        scales = {key: grades.get(key, sharpness) for key in ("mu", "lambda")}
        shown = "x".join(map(str, size)) if factor == "size" else f"{level:g}" if factor in base else ""
        for seed in seeds:
            labels = {"city": f"{factor} {shown}".strip() + f", seed {seed}", "varies": factor, "seed": seed}
            yield City(synthetic_city(*size, **shape, seed=seed).replace(**scales), labels | grades)

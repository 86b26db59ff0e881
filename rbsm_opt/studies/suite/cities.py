"""The cities of a suite: seeded ones of graded difficulty, or a user's folder of models."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.core import Market
from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.land import synthetic_city
from rbsm_opt.loading import load

USUAL = {"sharpness": 1.0, "externality": 0.3, "room": 1.0}
FACTORS = ("size", *USUAL)
SUITES: dict[str, dict[str, Any]] = {  # the first size is the base city's: agents, types and zones
    "tiny": {
        "seeds": 1,
        "size": [(3, 2, 4), (6, 3, 8)],
        "sharpness": [4],
        "externality": [1.5],
        "room": [0.1],
    },
    "small": {
        "seeds": 3,
        "size": [(6, 3, 12), (3, 2, 4), (10, 4, 30), (20, 6, 60), (25, 8, 80)],
        "sharpness": [4, 16, 64],
        "externality": [3, 10, 30],
        "room": [4, 0.1, 0.003],
    },
    "large": {
        "seeds": 5,
        "size": [(20, 6, 60), (6, 3, 12), (40, 8, 150), (65, 12, 404)],
        "sharpness": [4, 16, 64],
        "externality": [3, 10, 30],
        "room": [4, 0.1, 0.003],
    },
}


@dataclass(frozen=True, eq=False)
class City:
    name: str
    market: Market | RbsmError  # or why it could not be read
    grades: dict[str, Any] = field(default_factory=dict)


def cities_of(suite: str | PathLike[str], seed: int | None) -> list[City]:
    """A name that is both a suite's and a folder's means the suite."""
    if isinstance(suite, str) and suite in SUITES:
        return list(_graded(SUITES[suite], seed or 0))
    if not isinstance(suite, str | PathLike) or not str(suite) or not Path(suite).is_dir():
        raise InputError(f"There is no suite or folder '{suite}'. {suggestion(str(suite), SUITES)}")
    if seed is not None:
        raise InputError("A seed only chooses synthetic cities. Leave it out for a folder of models.")
    models = sorted(Path(suite).glob("*/model.toml"))
    if not models:
        raise InputError(f"{suite}: no folder in it has a model.toml. Give the folder that holds the models.")
    return [_read(model.parent) for model in models]


def _read(folder: Path) -> City:
    try:
        return City(folder.name, load(folder))
    except RbsmError as error:
        return City(folder.name, error)


def _graded(plan: dict[str, Any], first_seed: int) -> Iterator[City]:
    """The base city, and those that differ from it in one factor, each for every seed."""
    base = {"size": plan["size"][0], **USUAL}
    steps = [(factor, level) for factor in FACTORS for level in plan[factor] if level != base[factor]]
    for factor, level in [("base", None), *steps]:
        grades = base if level is None else base | {factor: level}
        size, sharpness = grades["size"], float(grades["sharpness"])
        label = "x".join(map(str, size)) if factor == "size" else level
        for seed in range(first_seed, first_seed + plan["seeds"]):
            market = synthetic_city(*size, externality=grades["externality"], room=grades["room"], seed=seed)
            yield City(
                f"{factor}{'' if level is None else f' {label}'}, seed {seed}",
                market.replace(mu=sharpness, lambda_=sharpness),
                {"varies": factor, **{name: float(grades[name]) for name in USUAL}, "seed": seed},
            )

"""Other ways that a market might be: the scenarios of a sweep, or draws from a calibration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.scenarios.changes.editing import changed
from rbsm_opt.scenarios.sweep.plan import read_plan
from rbsm_opt.tables.documents import Document


@dataclass(frozen=True, eq=False)
class Variant:
    """One scenario of a stress test or of a robust policy, such as `draws` makes.

    Attributes
    ----------
    labels : dict
        The cells that describe it in a table, by column.
    apply : callable
        Given the market, it returns the scenario's market.
    """

    labels: Mapping[str, Any]
    apply: Callable[[LandMarket], LandMarket]


Scenarios = Document | Sequence[Variant]


def variants_of(source: Scenarios, market: LandMarket, folder: Path = Path()) -> list[Variant]:
    """A file's name starts in `folder`."""
    if isinstance(source, (str, PathLike, Mapping)):
        plan = read_plan(source if isinstance(source, Mapping) else folder / source, market)
        return [Variant(case.labels, partial(changed, changes=case.changes)) for case in plan.cases]
    if not (isinstance(source, Sequence) and source and all(isinstance(one, Variant) for one in source)):
        raise InputError(
            "The scenarios must be a sweep's file, its content as a dictionary, or `draws(...)`."
        )
    return [one for one in source if isinstance(one, Variant)]

"""When no policy meets the constraints: which are in the way, and how close one can get."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land import LandResult
from rbsm_opt.policy.criteria import ConstraintRow
from rbsm_opt.policy.proof import prove
from rbsm_opt.policy.search import Candidate, Search
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.words import amount, listing

MOST_ALONE = 4  # constraints that are each tried as the only one to give way
REMEDY = "Loosen a constraint, widen the bounds or add an instrument. More starts may get closer."


class Miss(NamedTuple):
    """The worst row of a constraint that is not met."""

    constraint: str
    where: str
    lower: float
    upper: float
    closest: float
    sentence: str


def feasible_start(search: Search, baseline: LandResult, starts: list[StartingPolicy]) -> Candidate | None:
    """A policy that meets the constraints, or an `InfeasibleError`. None if the search itself fails."""
    criteria = search.criteria
    names = list(dict.fromkeys(row.name for row in criteria.rows))
    if not names or (closest := _closest(search, baseline, starts, names)) is None:
        return None
    if not (together := list(_misses(criteria.rows, names))):
        return closest
    pulls = zip(criteria.rows, np.abs(closest.prices) / criteria.size, strict=True)
    at_fault = {row.name for row, pull in pulls if pull * row.size > 1e-4 or not row.is_met}
    involved = [name for name in names if name in at_fault]
    heading = f"No policy was found that meets {listing([repr(name) for name in involved])}"
    if len(involved) == 1:
        raise refusal(f"{heading}.", together, alone=True)
    alone: list[Miss] = []
    for name in involved[:MOST_ALONE]:
        with suppress(ConvergenceError):
            if found := _closest(search, baseline, [closest], [name]):
                if not (missed := list(_misses(criteria.rows, [name]))):
                    return found
                alone += missed
    if alone:
        raise refusal(f"{heading} together. With the others kept:", alone, alone=True)
    raise refusal(f"{heading} together. With all giving way:", together, alone=False)


def _closest(
    search: Search, baseline: LandResult, starts: list[StartingPolicy], names: list[str]
) -> Candidate | None:
    """The proved policy that misses these constraints least. The model takes its values."""
    found = [candidate for start in starts if (candidate := search.run(start, names))]
    if not found:
        return None
    best = max(found, key=lambda candidate: candidate.merit)
    prove(baseline, best, search.model, search.outcome_variables)
    return best


def _misses(rows: list[ConstraintRow], names: list[str]) -> Iterator[Miss]:
    for name in names:
        if missed := [row for row in rows if row.name == name and not row.is_met]:
            worst = max(missed, key=lambda row: row.miss)
            places = [f"'{row.where}'" for row in missed if row.where and row.miss > 0.999 * worst.miss]
            where = f", in {listing(places)}" if places else ""
            sentence = f"{worst}, and the closest is {amount(worst.value)}{where}."
            yield Miss(name, worst.where, worst.lower, worst.upper, worst.value, sentence)


def refusal(heading: str, misses: list[Miss], alone: bool) -> InfeasibleError:
    table = pd.DataFrame(misses).assign(alone=alone)
    return InfeasibleError("\n".join([heading, *table.pop("sentence"), REMEDY]), table)

"""From a policy file to instruments, objectives and constraints."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.policy.instruments import DecisionSpace, Instrument, opened, read_instrument
from rbsm_opt.policy.outcomes import Outcome, Outcomes
from rbsm_opt.policy.selection import Openings, label_tuples
from rbsm_opt.policy.settings import ConstraintSettings, Goal, InstrumentSettings, PolicySettings
from rbsm_opt.tables.sections import Document

Policy = Document


@dataclass(frozen=True)
class Objective:
    sense: str
    terms: tuple[tuple[float, Outcome], ...]  # with their weights

    @property
    def title(self) -> str:
        terms = (one.title if weight == 1 else f"{weight:g} {one.title}" for weight, one in self.terms)
        return " + ".join(terms).replace("+ -", "- ")


@dataclass(frozen=True, eq=False)
class Rule:
    """A constraint on each group of an outcome, or on its change from `origin`."""

    name: str
    outcome: Outcome
    change: bool
    origin: Array
    lower: float | None
    upper: float | None
    unopened: Mask  # groups that the baseline lacks, of which nothing is asked until they are opened


@dataclass(frozen=True, eq=False)
class Frame:
    """What it takes to read a policy again in another market, so that its figures compare."""

    policy: PolicySettings
    keys: Sequence[tuple[str, ...]]  # of the decisions
    openings: Openings
    welfare: float  # at the model's own baseline


def read_decisions(
    settings: PolicySettings, market: LandMarket, economy: Economy, openings: Openings
) -> DecisionSpace:
    """Limits come first, since a higher one may open options for the other instruments."""
    names: list[str] = []

    def read(kind: str, economy: Economy) -> list[Instrument]:
        sections = getattr(settings, kind)
        return [read_instrument(kind, _name(one, kind, names), one, market, economy) for one in sections]

    limits = read("limit", economy)
    if limits and (moved := np.sum([one.matrix.sum(axis=0) for one in limits], axis=0)).max() > 1:
        twice = economy.data.describe_limit(moved.argmax())
        raise settings.error("limit", f"two instruments move {twice}. Narrow the filter of one.")
    economy = opened(economy, limits)
    wide = openings.widened(economy)
    instruments = [*read("subsidy", wide), *read("construction_subsidy", wide), *limits]
    if not instruments and not settings.project:
        raise settings.error(
            None,
            "there is no instrument. Add [[subsidy]], [[construction_subsidy]], [[limit]] or [[project]].",
        )
    return DecisionSpace(economy, instruments)


def read_objective(settings: Goal, outcomes: Outcomes) -> Objective | None:
    if "maximize" in settings and "minimize" in settings:
        raise settings.error(
            "minimize", "there is also maximize. Keep one, with negative weights if need be."
        )
    if (sense := "maximize" if "maximize" in settings else "minimize") not in settings:
        return None
    for section in (section for section in getattr(settings, sense) if "by" in section):
        raise section.error("by", "an objective is one number. Remove by.")
    terms = tuple((section.weight, outcomes.read(section)) for section in getattr(settings, sense))
    if not any(weight for weight, _ in terms):
        raise settings.error(
            sense, f"there is nothing to {sense}. Name an outcome, with a weight other than 0."
        )
    return Objective(sense, terms)


def read_rules(settings: PolicySettings, outcomes: Outcomes) -> list[Rule]:
    names: list[str] = []
    rules = []
    for section in settings.constraint:
        outcome = outcomes.read(section)
        lower, upper, exact = section.at_least, section.at_most, section.equals
        if (exact is None) == (lower is None and upper is None):
            raise section.error(
                None, "a constraint takes at_least, at_most or both, or else equals. Give one."
            )
        if lower is not None and upper is not None and lower > upper:
            raise section.error("at_least", f"at_least is {lower:g}, above at_most. Swap them.")
        change, groups = section.change, label_tuples(outcome.labels)
        origin, present = outcome.values(outcomes.baseline) if change else np.zeros(len(groups)), set(groups)
        with suppress(InputError):  # its filter names only what is yet to be opened
            at_baseline = outcome.read_in(replace(outcomes, economy=outcomes.baseline.economy))
            present = set(label_tuples(at_baseline.labels))
        unopened = np.array([group not in present for group in groups])
        if not np.isfinite(origin[~unopened]).all():
            raise section.error(
                "change", "nobody lives in some of these places at the baseline. Filter them out."
            )
        bounds = (lower, upper) if exact is None else (exact, exact)
        rules.append(Rule(_name(section, outcome.kind, names), outcome, change, origin, *bounds, unopened))
    return rules


def _name(settings: InstrumentSettings | ConstraintSettings, kind: str, taken: list[str]) -> str:
    """The section's own name, or else its kind, numbered from the second on."""
    spare = (f"{kind}_{n}" if n > 1 else kind for n in range(1, len(taken) + 2))
    name = settings.name or next(name for name in spare if name not in taken)
    if name in taken:
        raise settings.error("name", f"the name '{name}' is taken. Choose another.")
    taken.append(name)
    return name

"""The first stage (section 3.3): find a strictly interior supply, or explain why there is none."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, floor, log10

import numpy as np
import pandas as pd

from rbsm_opt.errors import InfeasibleError
from rbsm_opt.land.capacity import Capacity
from rbsm_opt.land.data import Array, LandData, by_supplier
from rbsm_opt.land.economy import Economy, economy_of
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.land.system import Point, State
from rbsm_opt.words import amount, counted, listing, names, sentence

SMALLEST_MARGIN = 1e-9  # below this, an interior point cannot be told from the LP's rounding
ADVISED_MARGIN = 1e-6  # what a proposed relaxation leaves, so that it can be applied as it stands


@dataclass(frozen=True, eq=False)
class Feasibility:
    """Proof that a market has room: a supply that is positive everywhere and touches no limit.

    Made by `LandMarket.check`.

    Attributes
    ----------
    margin : float
        The smallest of the supplies and of the room under the limits, each relative to its typical size.
    """

    _data: LandData
    _supply: Array
    margin: float
    _lacking: float

    @property
    def new_units(self) -> pd.Series:
        """That supply, in units: a Series by supplier, zone and type. It is no equilibrium."""
        return by_supplier(self._data, self._supply, "new_units")

    def __str__(self) -> str:
        data, new = self._data, counted(self._lacking, "new unit")
        return (
            f"The model is valid and feasible (HiGHS, margin {self.margin:.2g}).\n"
            f"{counted(data.counts.sum(), 'agent')} in {counted(len(data.zones), 'zone')} need "
            f"{'at least ' if data.free_entry else ''}{new}, "
            f"under {counted(len(data.regulations.limit), 'regulation')}."
        )


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Why a land market has no room for everyone. It is the `details` of an `InfeasibleError`.

    Attributes
    ----------
    missing : float
        The number of dwellings that are lacking.
    causes : DataFrame
        The `regulation`, `zone` and any groups of each limit that is in the way.
    relaxation : DataFrame
        `regulation`, `zone` and `change`. Adding the changes to those limits makes the market feasible.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> city = rb.load("models/prototype")
    >>> try:
    ...     city.replace(agents=city.tables["agents"].assign(count=50)).check()
    ... except rb.InfeasibleError as error:
    ...     diagnosis = error.details
    >>> round(diagnosis.missing)
    65
    """

    missing: float
    causes: pd.DataFrame
    relaxation: pd.DataFrame


def prepare(data: LandData) -> Economy:
    """The scaled market, once the first stage has shown that it has room."""
    layout = layout_of(data)
    first_stage(data, layout)
    return economy_of(data, layout)


def first_stage(data: LandData, layout: Layout) -> Feasibility:
    """Logit supply is positive everywhere, so a point on the boundary is not enough."""
    _require_agents_for_stock(data, layout)
    _require_room_under_caps(data, layout)
    capacity = Capacity(data, layout)
    margin, supply = capacity.interior()
    if margin > SMALLEST_MARGIN:
        return Feasibility(data, supply, margin, layout.new_total)
    change = capacity.relaxation(ADVISED_MARGIN)
    if change is None or not change.any():
        raise _bids_do_not_fit(data, capacity)
    raise _limits_do_not_fit(data, capacity, change)


def _limits_do_not_fit(data: LandData, capacity: Capacity, change: Array) -> InfeasibleError:
    """`change` is the least loosening of each limit that would do."""
    layout, rules, shortfall = capacity.layout, data.regulations, capacity.shortfall(regulated=True)
    limits, needed, sentences = layout.limits, data.counts.sum(), []
    missing = shortfall.unhoused if shortfall.unhoused > 1e-9 * needed else 0.0
    broken = (limits.room < 0) & (limits.extreme_weights(layout.wanted, layout.bidding)[1] == 0)
    causes = np.flatnonzero(broken | (shortfall.limits if missing else change != 0))
    if (overfull := np.flatnonzero(broken[: len(rules.sign)] & (rules.sign > 0))).size:
        taken, first = rules.limit[overfull[0]] - limits.room[overfull[0]], data.describe_limits(overfull[:1])
        sentences.append(
            f"The existing stock already breaks {data.describe_limits(overfull)}. A limit counts the stock "
            f"as well as new units, so {taken:,.12g} for {first} would allow no building."
        )
    if unmet := data.describe_limits(np.setdiff1d(np.flatnonzero(broken), overfull)):
        sentences.append(f"Nothing that the market can build would meet {unmet}.")
    if missing:
        allowed, tight = counted(needed - missing, "dwelling"), np.flatnonzero(shortfall.limits)
        shortage = f"The regulations allow {allowed} but {amount(needed)} are needed"
        sentences.append(f"{shortage}: {amount(missing)} missing. In the way: {data.describe_limits(tight)}.")
        if not shortfall.agents[data.counts > 0].all():
            sentences.append(f"The shortage falls on {names(data.agents[shortfall.agents])}.")
    elif not broken.any():
        how = "" if np.any(capacity.relaxation(0.0)) else " with room to spare, as logit supply requires"
        sentences.append(f"No supply meets the limits{how}. The cause is {data.describe_limits(causes)}.")

    relaxed = np.argsort(-np.abs(change), kind="stable")[: np.count_nonzero(change)]
    steps = {k: change[k] if limits.equality[k] else _step(data, k, change[k]) for k in relaxed}
    verbs = {k: "raising" if steps[k] > 0 else "lowering" for k in steps if k < len(rules.sign)}
    moves = [f"{verbs.get(k, 'loosening')} {data.describe_limit(k)} by {abs(steps[k]):,.10g}" for k in steps]
    sentences.append(sentence(f"{listing(moves, most=12)} would be enough"))
    return _refusal(data, "\n".join(sentences), missing, causes, steps)


def _step(data: LandData, k: int | np.integer, loosening: float) -> float:
    """The change to advise in an inequality. A minimum that cannot be negative stops at 0.

    It is rounded up to four digits, and strictly, since a zone that is opened needs slack of its own.
    """
    rules, digits = data.regulations, 3 - floor(log10(loosening))
    step = round(ceil(loosening * 10.0**digits + 0.01) / 10.0**digits, digits)
    if k >= len(rules.limit) or rules.sign[k] > 0:
        return step
    return -step if (rules.weights[[k]].data < 0).any() else -min(step, rules.limit[k])


def _bids_do_not_fit(data: LandData, capacity: Capacity) -> InfeasibleError:
    """No relaxation of the limits helps, so the cause lies in who may bid where."""
    layout, shortfall = capacity.layout, capacity.shortfall(regulated=False)
    if shortfall.unhoused > (rounding := 1e-9 * data.counts.sum()):
        who, missing = names(data.agents[shortfall.agents]), counted(shortfall.unhoused, "dwelling")
        cause = f"There is no room for {who} where they may bid: {missing} missing."
        if not data.sizes[data.exists].all():
            cause += " Nothing is built where the size is 0."
        if not data.free_entry and (layout.shortage[layout.submarket[shortfall.agents]] <= 0).all():
            cause += " Nothing is built for them, since their submarket has enough stock in total."
    elif shortfall.unfilled > rounding:
        options, spare = data.describe_options(shortfall.options), counted(shortfall.unfilled, "unit")
        cause = f"Too few agents may bid on the stock of {options}: {spare} cannot be filled."
    elif (never := capacity.crowded_out()).any():
        options, who = data.describe_options(never.any(axis=2)), names(data.agents[np.any(never, (0, 1))])
        cause = f"Other clusters need every unit of {options}, so the bids there of {who} can never win."
    else:
        cause = "The stock houses all who may bid on some options, yet suppliers build a little of each."
    return _refusal(data, f"{cause} Change the barred bids, the stock or the counts.", shortfall.unhoused)


def _require_agents_for_stock(data: LandData, layout: Layout) -> None:
    """Every unit must be let, unless it has a reserve rent, can be pulled down, or draws migrants."""
    crowded = ~layout.adjusts & ((layout.shortage < 0) | (layout.shortage == 0) & layout.builds)
    crowded[layout.option_submarket[layout.has_vacancies]] = False
    if crowded.any():
        who = names(data.agents[(layout.submarket >= 0) & crowded[layout.submarket]])
        cause = f"The stock houses all of {who}, and free entry always builds more."
        if spare := -layout.shortage[crowded].sum():
            cause = f"The stock exceeds the demand of {who} by {counted(spare, 'unit')}."
        raise _refusal(data, f"{cause} Set reserve_rent, at which a unit stays empty, or reduce the stock.")


def _require_room_under_caps(data: LandData, layout: Layout) -> None:
    """Clusters that can neither leave nor bid on an uncapped option must fit in what is let at the caps.

    That is the most that owners offer, unless a limit or a mechanism can add to their profits.
    """
    if (rule := RentCaps.of(data)) is None:
        return
    confined = (data.counts > 0) & ~layout.may_bid[~rule.capped].any(axis=0)
    confined &= True if data.mobile is None else ~data.mobile
    if not confined.any() or layout.limits.equality.any() or (layout.limits.per_unit.data < 0).any():
        return
    economy = economy_of(data, layout)
    if economy.caps is None or economy.terms.of_costs.size:
        return
    city = State(economy, Point.zeros(economy)).given(rents=economy.caps.rents).city
    for part in np.unique(layout.submarket[confined]):
        agents = confined & (layout.submarket == part)
        options = layout.may_bid[..., agents].any(axis=2)
        needed, let = data.counts[agents].sum(), (city.units[options] - city.vacant[options]).sum()
        if let < needed:
            cause = f"At the caps owners let at most {counted(let, 'unit')} to {names(data.agents[agents])}"
            remedy = "Raise the rent caps, leave some options without one, or add [migration]."
            raise _refusal(data, f"{cause}, who need {amount(needed)}. {remedy}", needed - let)


def _refusal(
    data: LandData, message: str, missing: float = 0.0, causes: Iterable[int] = (), steps: dict | None = None
) -> InfeasibleError:
    """`causes` are positions of limits, and `steps` the changes to advise, by position."""
    keys, steps = data.regulations.index.names, steps or {}
    in_the_way, relaxed = (pd.DataFrame(map(data.limit_label, k), columns=keys) for k in (causes, steps))
    return InfeasibleError(message, Diagnosis(missing, in_the_way, relaxed.assign(change=[*steps.values()])))

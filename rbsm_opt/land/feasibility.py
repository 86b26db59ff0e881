"""The first stage (section 3.3): find a strictly interior supply, or explain why there is none."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, floor, log10

import numpy as np
import pandas as pd

from rbsm_opt.errors import InfeasibleError
from rbsm_opt.land.capacity import Capacity
from rbsm_opt.land.data import Array, LandData, Mask, by_supplier
from rbsm_opt.land.economy import Economy, economy_of
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.land.system import Point, State
from rbsm_opt.words import amount, counted, listing, names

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
    _lacking: float = 0.0

    @property
    def new_units(self) -> pd.Series:
        """That supply, in units: a Series by supplier, zone and type. It is no equilibrium."""
        return by_supplier(self._data, self._supply, "new_units")

    def __str__(self) -> str:
        data, lacking = self._data, counted(self._supply.sum(), "new unit")
        if data.free_entry:
            lacking = f"at least {counted(self._lacking, 'new unit')}"
        return (
            f"The model is valid and feasible (HiGHS, margin {self.margin:.2g}).\n"
            f"{counted(data.counts.sum(), 'agent')} in {counted(len(data.zones), 'zone')} need "
            f"{lacking}, "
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
    full = np.isin(
        np.arange(len(layout.shortage)), layout.option_submarket[layout.has_vacancies], invert=True
    )
    if (
        crowded := full & ~layout.adjusts & ((layout.shortage < 0) | (layout.shortage == 0) & layout.builds)
    ).any():
        clusters = _clusters(data, (layout.submarket >= 0) & crowded[layout.submarket])
        spare = -layout.shortage[crowded].sum()
        if spare:
            cause = f"The stock exceeds the demand of {clusters} by {counted(spare, 'unit')}."
        else:
            cause = f"The stock houses all of {clusters}, and free entry always builds more."
        remedy = "Set reserve_rent, the rent at which a unit stays empty, or reduce the stock."
        raise _refusal(data, f"{cause} {remedy}")
    _require_room_under_caps(data, layout)
    capacity = Capacity(data, layout)
    margin, supply = capacity.interior()
    if margin > SMALLEST_MARGIN:
        return Feasibility(data, supply, margin, layout.new_total)
    change = capacity.relaxation(ADVISED_MARGIN)
    if change is None or not change.any():
        raise _bids_do_not_fit(data, capacity)
    raise _limits_do_not_fit(data, layout, capacity, change)


def _limits_do_not_fit(data: LandData, layout: Layout, capacity: Capacity, change: Array) -> InfeasibleError:
    needed, limits, shortfall = data.counts.sum(), layout.limits, capacity.shortfall(regulated=True)
    missing = shortfall.unhoused if shortfall.unhoused > 1e-9 * needed else 0.0
    broken = (limits.room < 0) & (limits.extreme_weights(layout.wanted, layout.bidding)[1] == 0)
    ceilings = np.append(data.regulations.sign > 0, np.zeros(len(data.quotas), bool))
    causes = broken | (shortfall.limits if missing else change != 0)

    def described(which: Mask) -> str:
        return listing([data.describe_limit(int(k)) for k in np.flatnonzero(which)])

    sentences = []
    if (broken & ceilings).any():
        first = int(np.argmax(broken & ceilings))
        taken = data.regulations.limit[first] - limits.room[first]
        sentences.append(
            f"The existing stock already breaks {described(broken & ceilings)}. A limit counts the stock as "
            f"well as new units, so {taken:,.12g} for {data.describe_limit(first)} would allow no building."
        )
    if (broken & ~ceilings).any():
        sentences.append(f"Nothing that the market can build would meet {described(broken & ~ceilings)}.")
    if missing:
        sentences.append(
            f"The regulations allow {counted(needed - missing, 'dwelling')} but {amount(needed)} are needed: "
            f"{amount(missing)} missing. In the way: {described(shortfall.limits)}."
        )
        if not shortfall.agents[data.counts > 0].all():
            sentences.append(f"The shortage falls on {_clusters(data, shortfall.agents)}.")
    elif not broken.any():
        only_just = not np.any(capacity.relaxation(0.0))
        how = " with room to spare, as logit supply requires" if only_just else ""
        sentences.append(f"No supply meets the limits{how}. The cause is {described(causes)}.")

    relaxed = np.flatnonzero(change)
    relaxed = relaxed[np.argsort(-np.abs(change[relaxed]), kind="stable")]
    steps = [change[k] if limits.equality[k] else _step(data, k, change[k]) for k in relaxed]
    moves = [
        f"{'loosening' if k >= len(data.regulations.limit) else 'raising' if step > 0 else 'lowering'} "
        f"{data.describe_limit(k)} by {abs(step):,.10g}"
        for k, step in zip(relaxed, steps, strict=True)
    ]
    remedy = listing(moves, most=12)
    sentences.append(f"{remedy[0].upper()}{remedy[1:]} would be enough.")
    return _refusal(data, "\n".join(sentences), missing, np.flatnonzero(causes), relaxed, steps)


def _bids_do_not_fit(data: LandData, capacity: Capacity) -> InfeasibleError:
    """No relaxation of the limits helps, so the cause lies in who may bid where."""
    shortfall, rounding = capacity.shortfall(regulated=False), 1e-9 * data.counts.sum()
    sentences = []
    if shortfall.unhoused > rounding:
        sentences.append(
            f"There is no room for {_clusters(data, shortfall.agents)} where they may bid: "
            f"{counted(shortfall.unhoused, 'dwelling')} missing."
        )
        if not data.sizes[data.exists].all():
            sentences.append("Nothing is built where the size is 0.")
        if (
            not data.free_entry
            and (capacity.layout.shortage[capacity.layout.submarket[shortfall.agents]] <= 0).all()
        ):
            sentences.append("Nothing is built for them, since their submarket has enough stock in total.")
    if shortfall.unfilled > rounding:
        sentences.append(
            f"Too few agents may bid on the stock of {_options(data, shortfall.options)}: "
            f"{counted(shortfall.unfilled, 'unit')} cannot be filled."
        )
    if sentences:
        message = " ".join([*sentences, "Bar fewer bids, or change the stock or the counts."])
        return _refusal(data, message, shortfall.unhoused)
    never = capacity.crowded_out()
    if never.any():
        return _refusal(
            data,
            f"Other clusters need every unit of {_options(data, np.any(never, axis=2))}, "
            f"so the bids there of {_clusters(data, np.any(never, axis=(0, 1)))} can never win. "
            "Bar those bids, or add stock there.",
        )
    return _refusal(
        data,
        "The stock already houses all who may bid on some options, so these can get neither new units nor "
        "vacancies, as the logit model requires. Bar fewer bids, or remove the options without stock.",
    )


def _require_room_under_caps(data: LandData, layout: Layout) -> None:
    """Clusters that can neither leave nor bid on an uncapped option must fit in what is let at the caps.

    That is the most that owners offer, unless a limit or a mechanism can add to their profits.
    """
    if (rule := RentCaps.of(data)) is None:
        return
    bidding = layout.bidding & layout.active[..., None]
    confined = (data.counts > 0) & ~bidding[~rule.capped].any(axis=0)
    confined &= True if data.mobile is None else ~data.mobile
    if not confined.any() or layout.limits.equality.any() or (layout.limits.per_unit.data < 0).any():
        return
    economy = economy_of(data, layout)
    if economy.caps is None or economy.terms.of_costs.size:
        return
    city = State(economy, Point.zeros(economy)).given(rents=economy.caps.rents).city
    for part in np.unique(layout.submarket[confined]):
        agents = confined & (layout.submarket == part)
        options = bidding[..., agents].any(axis=2)
        needed, let = data.counts[agents].sum(), (city.units[options] - city.vacant[options]).sum()
        if let < needed:
            raise _refusal(
                data,
                f"At the rent caps owners let at most {counted(let, 'unit')} to {_clusters(data, agents)}, "
                f"who need {amount(needed)}. Raise the caps, leave some options without one, or let agents "
                "leave with [migration].",
                needed - let,
            )


def _refusal(
    data: LandData,
    message: str,
    missing: float = 0.0,
    causes: Iterable[int] = (),
    relaxed: Iterable[int] = (),
    steps: Iterable[float] = (),
) -> InfeasibleError:
    def table(limits: Iterable[int]) -> pd.DataFrame:
        return pd.DataFrame([data.limit_label(k) for k in limits], columns=data.regulations.index.names)

    return InfeasibleError(
        message, Diagnosis(missing, table(causes), table(relaxed).assign(change=list(steps)))
    )


def _step(data: LandData, k: int | np.integer, loosening: float) -> float:
    """The change to advise in an inequality. A minimum that cannot be negative stops at 0."""
    rules, step = data.regulations, _round_up(loosening)
    if k >= len(rules.limit) or rules.sign[k] > 0:
        return step
    return -step if (rules.weights[[k]].data < 0).any() else -min(step, rules.limit[k])


def _round_up(value: float) -> float:
    """To four significant digits, and strictly: a zone that is opened needs slack of its own."""
    digits = 3 - floor(log10(value))
    return round(ceil(value * 10.0**digits + 0.01) / 10.0**digits, digits)


def _clusters(data: LandData, agents: Mask) -> str:
    return names(data.agents[agents])


def _options(data: LandData, options: Mask) -> str:
    return listing([f"'{data.types[v]}' in '{data.zones[z]}'" for z, v in np.argwhere(options)])

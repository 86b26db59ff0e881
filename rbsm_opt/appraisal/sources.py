"""From whatever a user has solved to its appraisal."""

from collections.abc import Iterable
from dataclasses import replace
from math import nan
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from rbsm_opt.appraisal import stored
from rbsm_opt.appraisal.result import DISCOUNT, Appraisal
from rbsm_opt.appraisal.snapshot import Snapshot, of_forecast, of_result
from rbsm_opt.core import Market, Result
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.forecasting import Forecast, forecast
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments
from rbsm_opt.scenarios.markets import UNSTABLE
from rbsm_opt.tables.sections import Document

Source = Market | Result | str | PathLike[str]


@sparing_inputs
def appraise(
    base: Source,
    changed: Source,
    *,
    cost: float = 0.0,
    scenario: Document | None = None,
    discount: float | None = None,
    model: Market | str | PathLike[str] | None = None,
) -> Appraisal:
    """The change in rents, building, burden, segregation, welfare and outlay, by cluster and by area.

    Parameters
    ----------
    base, changed
        Two land results or two forecasts, or folders of such results. A land model or its folder is solved
        first, and the results of `optimize` stand for the market under its policy, with its projects' cost.
    cost
        What the change costs the public purse besides subsidies, over the time that a rent is paid for.
    scenario
        A forecast's scenario. Models are then followed through its periods, and not solved once.
    discount
        The yearly rate at which the gains of forecasts are discounted to the base year. 0.03 is assumed.
    model
        For a folder of results that does not hold its model: the model, which lends its groups and incomes.

    Returns
    -------
    Appraisal
        The measures `overall` and `by` cluster or area, and the `incidence`: who gains and who loses. Those
        of forecasts go by period, and `whole_path` sums them up.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> city = rb.load("models/prototype")
    >>> freed = rb.appraise(city, city.replace(regulations=None))
    >>> bool(freed.overall.loc[("", "welfare"), "change"] > 0)
    True
    """
    started, given = perf_counter(), arguments("appraise", cost=cost, discount=discount)
    cost, rate = given.required("cost"), DISCOUNT if given.discount is None else given.discount
    if rate >= 1:
        raise given.error("discount", f"discount is {rate:g}, but it is a share a year. For 3%, write 0.03.")
    described = None if model is None else stored.land(model if isinstance(model, Market) else load(model))
    sides, warnings = [], list[str]()
    for name, source in ("base", base), ("changed", changed):
        with prefixed(f"In the {name} case: "):
            snapshots, doubts = _snapshots(source, scenario, described)
        sides.append(snapshots)
        warnings += [f"In the {name} case: {doubt}" for doubt in doubts]
    if (None in sides[0]) != (None in sides[1]):
        raise InputError("One is a forecast and the other a single equilibrium. Give two of a kind.")
    if None in sides[0] and discount is not None:
        raise given.error("discount", "only forecasts have years to discount. Give a scenario, or no rate.")
    if any(ours != theirs for ours, theirs in zip(*sides, strict=False)):
        raise InputError("The two forecasts have different periods. Run both for the same years.")
    first, second = (next(iter(side.values())) for side in sides)
    for ours, theirs in (first.zones, second.zones), (first.agents, second.agents):
        if not ours.isin(theirs).any():
            raise InputError(f"The two have no {ours.name} in common. Give two versions of one city.")
    if first.preferences.empty or second.preferences.empty:  # compare like with like
        sides = [{period: replace(one, stayers=0.0) for period, one in side.items()} for side in sides]
    if first.preferences.empty != second.preferences.empty and None not in sides[0]:
        # Earlier releases gave the levels of movers another zero.
        sides[0] = {period: replace(one, surplus=one.surplus * nan) for period, one in sides[0].items()}
    result = Appraisal(sides[0], sides[1], cost, perf_counter() - started, rate)
    result.warnings += tuple(warnings)
    return result


def appraisal_of(base: LandResult, changed: LandResult, cost: float) -> Appraisal:
    """Of two results that the caller answers for: it neither tests their stability nor repeats warnings."""
    return Appraisal({None: of_result(base)}, {None: of_result(changed)}, cost, 0.0)


def _snapshots(
    source: Any, scenario: Document | None, model: LandMarket | None
) -> tuple[dict[Any, Snapshot], list[str]]:
    """By period, and the warnings of the source."""
    summary = source.summary() if hasattr(source, "optimum") else {}  # of a policy
    if isinstance(source, str | PathLike):
        path = Path(source)
        if not path.exists():
            raise InputError(f"There is no folder {path}. {stored.REMEDY}")
        if path.is_file() or (path / "model.toml").exists():
            source = load(path)
        elif (summary := stored.summary_in(path)) and (path / "model" / "model.toml").exists():
            source = stored.land(load(path / "model"))  # of a policy or a calibration
            source = source.replace(start=path) if summary["kind"] == "policy" else source
        elif scenario is not None and summary["kind"] != "forecast":
            source = stored.land(load(path / "solved")).replace(start=path)
        elif not (summary.get("stability") or {}).get("stable", True):
            raise InputError(f"It is not appraised, as {UNSTABLE}")
        else:
            doubts = summary.get("warnings")
            return stored.of_folder(path, summary, model), doubts if isinstance(doubts, list) else []
    source = getattr(source, "optimum", source)
    if isinstance(source, LandResult) and scenario is not None:
        source = source.market.replace(start=source)
    if isinstance(source, Market):
        source = (
            stored.land(source).solve("newton")
            if scenario is None
            else forecast(stored.land(source), scenario)
        )
    if isinstance(source, Forecast):
        return _with_projects(of_forecast(source), summary), list(source.warnings)
    if isinstance(source, LandResult):
        if not source.stable:
            raise InputError(f"It is not appraised, as {UNSTABLE}")
        return _with_projects([(None, of_result(source))], summary), list(source.warnings)
    raise InputError(f"A {type(source).__name__} cannot be appraised. Give a land result or a forecast.")


def _with_projects(snapshots: Iterable[tuple[Any, Snapshot]], summary: dict[str, Any]) -> dict[Any, Snapshot]:
    cost = arguments("summary.json", cost=summary.get("project_cost", 0.0)).required("cost")
    return {period: replace(snapshot, project_cost=cost) for period, snapshot in snapshots}

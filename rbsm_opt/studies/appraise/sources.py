"""From whatever a user has solved to its appraisal."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.core import Market, Result
from rbsm_opt.core.input_warnings import keeps_input_warnings
from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.loading import load
from rbsm_opt.studies.appraise import stored
from rbsm_opt.studies.appraise.result import Appraisal
from rbsm_opt.studies.appraise.snapshot import Snapshot, of_forecast, of_result
from rbsm_opt.studies.forecast import Forecast, forecast
from rbsm_opt.tables import Settings
from rbsm_opt.tables.documents import Document

Source = Market | Result | str | PathLike[str]


@keeps_input_warnings
def appraise(
    base: Source,
    changed: Source,
    *,
    cost: float = 0.0,
    scenario: Document | None = None,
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
    model
        The model behind a folder of results of `solve` or `forecast`, which lacks its groups and incomes.

    Returns
    -------
    Appraisal
        The measures `overall` and `by` cluster or area, and the `incidence`: who gains and who loses.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> city = rb.load("models/prototype")
    >>> freed = rb.appraise(city, city.replace(regulations=None))
    >>> bool(freed.overall.loc[("", "welfare"), "change"] > 0)
    True
    """
    started, cost = perf_counter(), Settings.of({"cost": cost}, "appraise").number("cost")
    described = None if model is None else _land(model if isinstance(model, Market) else load(model))
    sides, warnings = [], list[str]()
    for name, source in ("base", base), ("changed", changed):
        with prefixed(f"In the {name} case: "):
            snapshots, doubts = _snapshots(source, scenario, described)
        sides.append(snapshots)
        warnings += [f"In the {name} case: {doubt}" for doubt in doubts]
    if (None in sides[0]) != (None in sides[1]):
        raise InputError("One is a forecast and the other a single equilibrium. Give two of a kind.")
    if not sides[0].keys() & sides[1].keys():
        raise InputError("The two forecasts have no period in common. Run both for the same years.")
    first, second = (next(iter(side.values())) for side in sides)
    for ours, theirs in (first.zones, second.zones), (first.agents, second.agents):
        if not ours.isin(theirs).any():
            raise InputError(f"The two have no {ours.name} in common. Give two versions of one city.")
    if np.isnan(first.subsidies).all() or np.isnan(second.subsidies).all():  # compare like with like
        unknown: dict[str, Any] = {
            "subsidies": np.nan,
            "building_outlay": np.nan,
            "stayers": 0.0,
            "stock": None,
        }
        sides = [{period: replace(one, **unknown) for period, one in side.items()} for side in sides]
    result = Appraisal(sides[0], sides[1], cost, perf_counter() - started)
    result.warnings += tuple(warnings)
    return result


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
            source = _land(load(path / "model"))  # of a policy or a calibration
            source = source.replace(start=path) if summary["kind"] == "policy" else source
        else:
            doubts = summary.get("warnings")
            return dict(stored.of_folder(path, summary, model)), doubts if isinstance(doubts, list) else []
    if isinstance(source, Market):
        source = _land(source).solve("newton") if scenario is None else forecast(_land(source), scenario)
    source = getattr(source, "optimum", source)
    if isinstance(source, Forecast):
        return _with_projects(of_forecast(source), summary), list(source.warnings)
    if isinstance(source, LandResult):
        return _with_projects([(None, of_result(source))], summary), list(source.warnings)
    raise InputError(f"A {type(source).__name__} cannot be appraised. Give a land result or a forecast.")


def _with_projects(snapshots: Iterable[tuple[Any, Snapshot]], summary: dict[str, Any]) -> dict[Any, Snapshot]:
    cost = Settings.of({"project_cost": summary.get("project_cost", 0.0)}, "summary.json").number(
        "project_cost"
    )
    return {period: replace(snapshot, project_cost=cost) for period, snapshot in snapshots}


def _land(market: Market) -> LandMarket:
    if not isinstance(market, LandMarket):
        raise InputError(
            f"Appraisals are of land models, and this is of kind '{market.kind}'. Load a land model."
        )
    return market

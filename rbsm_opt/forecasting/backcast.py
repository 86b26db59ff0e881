"""A forecast scored against what was later observed, beside two naive rules."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.counts import balanced
from rbsm_opt.calibration.tables import Source as Census
from rbsm_opt.calibration.tables import households_by_date, observed_dates
from rbsm_opt.core import Overview, Result, Run, units_of
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InputError
from rbsm_opt.forecasting.result import Forecast, Source, table_of
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import counted, listing, names

TOO_CLOSE, MANY_CELLS = 0.01, 20  # no two censuses of so many cells agree to half this share
TIE = 5e-5  # a lead that the printed shares would not show
RULES = {
    "constant_shares": "each cluster keeps its zone shares",
    "past_growth": "growth goes where the last period's went",
}


class Backcast(Result):
    """A forecast and the naive rules, scored against what was later observed. Made by `backcast`.

    Parameters
    ----------
    location, base_year
        As the attributes.
    forecast, observed
        As in `backcast`.

    Attributes
    ----------
    scores : DataFrame
        By period and method: the share of agents `misplaced` by zone and cluster, the share
        `misplaced_by_zone` alone, and the `mean_zone_error` in agents.
    location : DataFrame
        Agents by period, zone and agent: `observed`, and a column for each method.
    zones : DataFrame
        Agents by period and zone: `observed`, a column for each method, and the forecast's `error`.
    zone_labels : Index
        The zones, in the forecast's order.
    base_year : int
        The forecast's first period.
    year : int
        The last period that was scored, on which the verdict rests.
    best_rule : str
        The naive rule that misplaces fewest in that `year`, as a column of `zones` and `location`.
    lead : float
        The share that the `best_rule` misplaces, less the forecast's. Above 0, the forecast is better.
    folder : Path or None
        That of the observed years, where a report looks for the zones' shapes.
    market : LandMarket or None
        The forecast's model of the base year, if it is known. Its `units` word the printout.
    run : Run
        The method, its iterations and its time.
    residual : float
        Always 0, as nothing is solved.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(self, location: pd.DataFrame, base_year: int, forecast: Source, observed: object) -> None:
        self.location, self.base_year, self.residual = location, base_year, 0.0
        self.scores = location.groupby("period").apply(_scores)
        self.zones = location.groupby(["period", "zone"], sort=False).sum()
        self.zones["error"] = self.zones["forecast"] - self.zones["observed"]
        self.zone_labels, self.year = location.index.unique("zone"), int(location.index.unique("period")[-1])
        last = self.scores["misplaced"].xs(self.year)
        self.best_rule = str(last.drop("forecast").idxmin())
        self.lead = float(last[self.best_rule] - last["forecast"])
        self.folder = Path(observed) if isinstance(observed, str | PathLike) else None
        self.market = forecast.market if isinstance(forecast, Forecast) else None
        if isinstance(forecast, str | PathLike) and Path(forecast, "solved/model.toml").exists():
            self.market = LandMarket.load(Path(forecast, "solved"))

    def overview(self) -> Overview:
        units, last = units_of(self), self.scores["misplaced"].xs(self.year)
        verdict = "ties with" if abs(self.lead) <= TIE else "beats" if self.lead > 0 else "does not beat"
        who = units.noun(units.submarket(self.location.xs(self.year).index.unique("agent")))
        formats: Any = dict.fromkeys(("misplaced", "misplaced_by_zone"), "{:.2%}".format)
        return Overview(
            f"The forecast {verdict} the best naive rule in {self.year}",
            counted(len(self.zone_labels), "zone"),
            story=[
                f"The forecast from {self.base_year} {verdict} the best rule of thumb, "
                f"by which {RULES[self.best_rule]}.",
                f"In {self.year} it puts {last['forecast']:.2%} of {who} in the wrong zone or group, "
                f"and that rule {last[self.best_rule]:.2%}.",
            ],
            table=self.scores.reset_index().to_string(index=False, formatters=formats, float_format="%.1f"),
            footnotes=[f"{name}: {rule}." for name, rule in RULES.items() if name in last],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"scores": self.scores, "errors_by_zone": self.zones, "errors": self.location}
        return {name: table.reset_index() for name, table in tables.items()}

    def summary(self) -> dict[str, Any]:
        scores = self.scores.reset_index().to_dict("records")
        own = {"base_year": self.base_year, "best_rule": self.best_rule, "lead": self.lead, "scores": scores}
        return {**super().summary(), "kind": "backcast", **own}


@sparing_inputs
def backcast(forecast: Source, observed: str | PathLike[str] | Mapping[int, Census]) -> Backcast:
    """Score a forecast in each later period that was observed.

    The score is the share of agents that the forecast puts in the wrong place:

        misplaced = sum |forecast - observed| / (2 sum observed),    over zones and clusters

    Parameters
    ----------
    forecast
        A forecast, the folder of its results, or any table of `period`, `agent`, `zone` and `count`. Its
        first period is the base year.
    observed
        A folder with a subfolder for each year, or a dictionary by year, as for `calibrate`. Each year has
        a table `location` of `agent`, `zone` and `count`.

    Returns
    -------
    Backcast
        The `scores` of the forecast and of two rules of thumb, which get the forecast's regional totals.
        Under `constant_shares` each cluster keeps its shares of the zones. Under `past_growth`, which needs
        an observed year before the base year, growth goes where it went before.

    Examples
    --------
    >>> import pandas as pd
    >>> import rbsm_opt as rb
    >>> def city(north, south):
    ...     return pd.DataFrame({"agent": "all", "zone": ["north", "south"], "count": [north, south]})
    >>> path = pd.concat([city(50, 50).assign(period=2010), city(70, 50).assign(period=2020)])
    >>> scored = rb.backcast(path, {2020: city(76, 44)})
    >>> scored.scores["misplaced"].round(3).tolist()
    [0.05, 0.133]
    """
    started, table = perf_counter(), table_of(forecast, "location", "forecast")
    table.require("period", "agent", "zone", "count")
    labels: Any = {key: table.labels(key) if key in table else [] for key in ("agent", "zone", "type")}
    agents, zones, types = (pd.Index(cells, dtype=str, name=key).unique() for key, cells in labels.items())
    years, period = np.unique(table.numbers("period").astype(int), return_inverse=True)
    path = np.zeros((len(years), len(zones), len(agents)))
    cells = period, table.positions("zone", zones), table.positions("agent", agents)
    np.add.at(path, cells, table.numbers("count", minimum=0))
    dates = observed_dates(observed, None, ("units", "rents", "supply", "attributes"))
    seen = households_by_date(dates, agents, zones, types, path[0])
    base_year, scored = int(years[0]), [int(year) for year in years[1:] if year in seen]
    if not scored:
        periods, found = (listing([str(year) for year in each]) or "none" for each in (years, seen))
        cause = f"No observed year is a later period of the forecast, which has {periods}"
        raise InputError(f"{cause}. The observed years are {found}. Add a subfolder such as {years[-1]}.")
    base, earlier = seen.get(base_year, path[0]), max((y for y in seen if y < base_year), default=None)
    frames, warnings = dict[int, pd.DataFrame](), _checked_start(path[0], seen, base_year, scored)
    for year in scored:
        counted_then: Array = (seen[year].sum(axis=0) > 0) & (base.sum(axis=0) > 0)
        own, first = path[np.searchsorted(years, year)] * counted_then, base * counted_then
        columns = {"observed": seen[year] * counted_then, "forecast": own}
        columns["constant_shares"] = first * ratio(own.sum(axis=0), first.sum(axis=0))
        if earlier is not None:
            columns["past_growth"] = _past_growth(seen[earlier] * counted_then, first, own.sum(axis=0))
        index = pd.MultiIndex.from_product([zones, agents[counted_then]])
        frames[year] = pd.DataFrame({name: c[:, counted_then].ravel() for name, c in columns.items()}, index)
        if missed := names(agents[~counted_then]):
            warnings.append(f"{missed}: not observed in both {base_year} and {year}, so not scored.")
        if abs(gap := own.sum() / columns["observed"].sum() - 1) > 0.01:
            warnings.append(f"The forecast's total for {year} is off by {gap:+.1%}, which is in every score.")
    if earlier is None:
        warnings.append(f"No year before {base_year} is observed, so there is no rule of past growth.")
    result = Backcast(pd.concat(frames, names=["period"]), base_year, forecast, observed)
    result.run, result.warnings = Run("backcast", "NumPy", 0, perf_counter() - started), tuple(warnings)
    return result


def _checked_start(start: Array, seen: Mapping[int, Array], base_year: int, scored: list[int]) -> list[str]:
    """Refuse a forecast that starts from a region that it should not know, and warn of a wrong total."""
    years = [year for year in (base_year, *scored) if year in seen]
    counted_in_all = np.all([seen[year].sum(axis=0) > 0 for year in years], axis=0)
    if not (own := start * counted_in_all).any():
        return []
    cities = {year: seen[year] * counted_in_all for year in years}
    gaps = {year: np.abs(own / own.sum() - city / city.sum()).sum() / 2 for year, city in cities.items()}
    # Without the base year's census, only a match that is too close for chance can tell.
    own_gap = gaps.get(base_year, TOO_CLOSE * (np.count_nonzero(own) >= MANY_CELLS))
    if gaps[nearest := min(gaps, key=gaps.__getitem__)] < own_gap / 2 and own_gap > 1e-3:
        cause = f"The forecast's {base_year} is too like the observed {nearest}"
        rule = f"A model that was calibrated on {nearest} cannot be scored on it"
        raise InputError(f"{cause}. {rule}. Calibrate on the years up to {base_year}.")
    if base_year in seen and abs(gap := own.sum() / cities[base_year].sum() - 1) > 0.01:
        return [f"The forecast's total for its base year, {base_year}, is off by {gap:+.1%}."]
    return []


def _past_growth(earlier: Array, base: Array, totals: Array) -> Array:
    """Growth goes where zones gained, and decline thins all alike. The mix is fitted proportionally."""
    sizes = base.sum(axis=1)
    gains, growth = (sizes - earlier.sum(axis=1)).clip(0), totals.sum() - sizes.sum()
    weights = gains if growth > 0 and gains.any() else sizes
    sizes = sizes + growth * weights / weights.sum()
    return balanced(base + 1e-6 * (base.sum(axis=1, keepdims=True) > 0), sizes, sizes, totals)


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    errors = table.drop(columns="observed").sub(table["observed"], axis=0)
    by_zone, total = errors.groupby("zone").sum().abs(), 2 * table["observed"].sum()
    shares = {"misplaced": errors.abs().sum() / total, "misplaced_by_zone": by_zone.sum() / total}
    return pd.DataFrame(shares).assign(mean_zone_error=by_zone.mean()).rename_axis("method")

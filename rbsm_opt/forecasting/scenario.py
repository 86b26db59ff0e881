"""A scenario file: the periods, how the city moves between them, and what changes when."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations, pairwise
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from rbsm_opt.core import Market
from rbsm_opt.errors import InputError, looked_up
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array
from rbsm_opt.land.market import reader_of
from rbsm_opt.scenarios.changes import ARITHMETIC, Change, ChangeSettings, Numbers, edited_parts
from rbsm_opt.scenarios.common import among, spelling
from rbsm_opt.tables import column_key
from rbsm_opt.tables.sections import Document, Label, Many, Section, Whole, read_document
from rbsm_opt.words import listing

Rate = Annotated[float, Field(ge=0, le=1)] | str  # a share a year, or the name of a column of them


class DatedChange(ChangeSettings):
    VERBS = (*ChangeSettings.VERBS, "grow")
    grow: Numbers | None = None
    at: Many[float] | None = None
    from_: Whole | None = Field(None, alias="from")
    until: Whole | None = None


class ScenarioSettings(Section):
    periods: Many[Whole]
    movers: Rate = 1.0
    redevelopment: Rate = 0.0
    lagged: bool | Many[Label] = False
    building_delay: Whole = Field(0, ge=0)
    expectations: Literal["foresight", "trend"] = "foresight"
    grandfather: bool = False
    change: Many[DatedChange] = []  # noqa: RUF012


class Scenario:
    """`changes` are by year, and last. A programme's `measures` hold in their year only."""

    def __init__(self, source: Document, market: Market, home: Path | None = None) -> None:
        """`home` is the folder of a policy file that holds or names the scenario."""
        if not isinstance(market, LandMarket):
            raise InputError("Only a land model can be forecast. To vary another kind of model, use a sweep.")
        source = home / source if home and isinstance(source, str | PathLike) else source
        document, folder = read_document(source, "scenario", ScenarioSettings)
        self.settings, self.years = document, document.periods
        if len(self.years) < 2 or any(a >= b for a, b in pairwise(self.years)):
            rule = "two or more rising whole numbers, the base year first: [2025, 2030]"
            raise document.error("periods", f"periods must be {rule}.")
        self.changes: dict[int, list[Change]] = {year: [] for year in self.years}
        self.measures: dict[int, Callable[[LandMarket], LandMarket]] = {}
        schedules = {}
        for section in document.change:
            change = Change.read(section, home if home and isinstance(source, Mapping) else folder)
            schedules[change] = schedule = _schedule(section, change, self.years)
            for year, dated in schedule.items():
                self.changes[year].append(dated)
            if change.setting == "supply.years" and max(schedule) > self.years[0]:
                raise section.error("setting", "builders have the years between periods. Change periods.")
        for earlier, later in combinations(schedules, 2):
            _require_agreement(earlier, set(schedules[earlier]), later, set(schedules[later]))
        if "expectations" in document and not document.building_delay:
            raise document.error("expectations", "expectations matter only with a building_delay. Add one.")
        attributes = list(market.settings.get("attributes", {}))
        self.lagged = attributes if document.lagged else []
        if not isinstance(document.lagged, bool):
            self.lagged = among(document, "lagged", attributes)

    @property
    def files(self) -> list[Path]:
        return [change.file for changes in self.changes.values() for change in changes if change.file]

    def in_force(self, year: int, model: LandMarket) -> LandMarket:
        return self.measures[year](model) if year in self.measures else model

    def require_names(self, market: LandMarket) -> None:
        """A misspelt name is refused now, and not after the periods before it are solved."""
        edited_parts(market, [change for changes in self.changes.values() for change in changes])
        for key in "movers", "redevelopment":
            self.rates(key, market)

    def rates(self, key: str, market: LandMarket) -> Array | float:
        """Shares a year: of each cluster that are `movers`, or of each option's units for `redevelopment`."""
        if not isinstance(column := getattr(self.settings, key), str):
            return column
        reader = reader_of(market)
        with looked_up(self.settings, key):
            rates = reader.amounts(self.settings, key) if key == "movers" else reader.attribute(column)
        if rates.min() < 0 or rates.max() > 1:
            raise self.settings.error(key, f"'{column}' is a share a year. Keep it from 0 to 1.")
        return rates


def _schedule(section: DatedChange, change: Change, years: list[int]) -> dict[int, Change]:
    """The years in which a change is made, each with its own value."""
    timing = [key for key in ("at", "from", "until") if key in section]
    if change.verb == "rows" and (column := spelling(change.value).get("period")):
        timing.insert(0, "period")
    if len(timing) > 1 and timing[0] != "from":
        raise section.error(timing[1], f"'{timing[1]}' does not go with '{timing[0]}'. Remove either.")
    if "period" in timing:
        when, rows = pd.to_numeric(change.value[column], errors="coerce"), change.value.drop(columns=column)
        if when.isna().any():
            raise section.error(None, "a row's period is blank or not a number. Give each row a year.")
        dates = _periods(section, None, list(when.unique()), years)
        return {year: replace(change, value=rows[when == year]) for year in dates}
    first = years[1] if section.from_ is None else section.from_
    dates = [year for year in years if first <= year and (section.until is None or year <= section.until)]
    dates = dates if section.at is None else _periods(section, "at", section.at, years)
    if not dates:
        raise section.error(None, f"this change falls in no period. They run from {years[0]} to {years[-1]}.")
    dates = [min(dates)] if change.verb == "remove" else dates
    values = change.value if isinstance(change.value, list) else [change.value] * len(dates)
    if len(values) != len(dates):
        cause = f"{change.verb} has {len(values)} values for {listing([str(year) for year in dates])}"
        raise section.error(change.verb, f"{cause}. Give one value, or one for each of these periods.")
    if change.verb == "grow":
        change, values = replace(change, verb="times"), _compounded(section, values, dates, years)
    return {year: replace(change, value=value) for year, value in zip(dates, values, strict=True)}


def _require_agreement(earlier: Change, its_years: set[int], later: Change, years: set[int]) -> None:
    """Changes apply in order, but none may be wholly undone, and a figure for a year may not grow in it."""
    target = attrgetter("setting", "table", "column", "where")
    same = target(earlier) == target(later)
    if same and later.verb == "set" and earlier.verb in (*ARITHMETIC, "set", "grow") and its_years <= years:
        raise later.source.error("set", f"this undoes the earlier change to {later.target}. Remove either.")
    given = same and earlier.verb == "set"
    if isinstance(earlier.value, pd.DataFrame) and earlier.table == later.table and not later.where:
        given = column_key(later.column) in spelling(earlier.value)
    if given and later.verb == "grow" and (both := its_years & years):
        cause = f"an earlier change gives {later.target} for {min(both)}"
        raise later.source.error("grow", f"{cause}. Let it grow in other periods only.")


def _compounded(section: Section, rates: list[float], dates: list[int], years: list[int]) -> list[float]:
    """Yearly rates as factors, each over the gap that ends at its date."""
    if not -1 <= (rate := max(rates, key=abs)) < 1:
        raise section.error("grow", f"grow is {rate:g}, but it is a share a year. For 2%, write 0.02.")
    if years[0] in dates:
        raise section.error("grow", f"nothing grows in the base year {years[0]}. Start in {years[1]}.")
    gaps = {year: year - before for before, year in pairwise(years)}
    try:
        return [(1.0 + rate) ** gaps[year] for rate, year in zip(rates, dates, strict=True)]
    except OverflowError:
        raise section.error("grow", "this grows past any number. Check the periods.") from None


def _periods(section: Section, key: str | None, dates: list[float], years: list[int]) -> list[int]:
    for date in (date for date in dates if date not in years):
        raise section.error(key, f"{date:g} is not a period. They are {listing([*map(str, years)], 12)}.")
    if len(set(dates)) < len(dates):
        raise section.error(key, "a period is named twice. Name it once.")
    return [int(date) for date in dates]

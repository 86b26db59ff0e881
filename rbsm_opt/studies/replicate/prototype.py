"""Experiments on Martínez and Henríquez's prototype, whose tastes, costs and regulations are assumed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandMarket, LandResult, synthetic_city
from rbsm_opt.land.auction import auction, zone_mix
from rbsm_opt.land.cycle import Cycle, Damping
from rbsm_opt.land.data import Array
from rbsm_opt.land.multistart import _random_start
from rbsm_opt.land.solving import conclude, new_search, prepare
from rbsm_opt.land.system import cold_start
from rbsm_opt.loading import bundled_model
from rbsm_opt.studies.replicate.claims import Study
from rbsm_opt.tables import Folder

SETTLED = 1e-3  # assumed: the paper does not give its stopping rule
STARTS = 8  # at each mu and lambda
SCALES = {"both": (1, 2, 4, 8, 16, 24, 32, 48, 64), "mu": (1, 4, 16, 64), "lambda": (1, 4, 16, 64)}


class Prototype(Study):
    @cached_property
    def market(self) -> LandMarket:
        return LandMarket.from_folder(Folder(bundled_model("prototype")))

    def solve(self, market: LandMarket, formulation: str = "newton") -> LandResult:
        return self.record(market.solve(formulation))

    @cached_property
    def solved(self) -> LandResult:
        """By the paper's algorithm."""
        return self.solve(self.market, "fixed-point")

    @cached_property
    def sizes(self) -> tuple[LandResult, LandResult]:
        """Like cities of the prototype's size and of Santiago's, each the quickest of three solves."""
        small, large = (
            min((self.solve(city, "fixed-point") for _ in range(3)), key=lambda result: result.run.seconds)
            for city in (synthetic_city(4, 2, 5), synthetic_city(65, 12, 404))
        )
        return small, large

    def with_taste(self, attribute: str, factor: float) -> LandMarket:
        tastes = self.market.tables["tastes"]
        return self.market.replace(tastes=tastes.assign(**{attribute: factor * tastes[attribute]}))

    def from_random_starts(self, starts: int) -> list[LandResult]:
        """The paper's algorithm from lopsided neighbourhoods and random levels."""
        economy, random, results = prepare(self.market._data), np.random.default_rng(0), []
        for _ in range(starts):
            start = replace(_random_start(economy, random), levels=random.normal(0, 3, len(economy.counts)))
            search, began = new_search("fixed-point"), perf_counter()
            state = search.run(economy, start)
            results.append(self.record(conclude(self.market, "fixed-point", search, state, began, [])))
        return results

    @cached_property
    def stability(self) -> pd.DataFrame:
        """A row for each equilibrium found as mu, lambda or both are varied."""
        rows = []
        for varied, scales in SCALES.items():
            for scale in scales:
                market = self.market.replace(
                    **{name: scale for name in ("mu", "lambda") if varied in (name, "both")}
                )
                found = self.record(market.equilibria(STARTS))
                place = {"varied": varied, "mu": market.settings["mu"], "lambda": market.settings["lambda"]}
                for result, hits in zip(found, found.hits, strict=True):
                    rows.append({**place, "equilibria": len(found), "starts": hits, **vars(result.stability)})
        return pd.DataFrame(rows)

    @cached_property
    def responses(self) -> pd.Series:
        """The share of agents who move when each scale or taste rises by 1%, largest first."""
        settings, before = self.market.settings, self.solved.location
        markets = {name: self.market.replace(**{name: 1.01 * settings[name]}) for name in ("mu", "lambda")}
        markets |= {name: self.with_taste(name, 1.01) for name in self.market.tables["tastes"].columns[1:]}
        moved = {name: (self.solve(market).location - before).abs().sum() for name, market in markets.items()}
        return pd.Series(moved).sort_values(ascending=False) / (2 * before.sum())

    @cached_property
    def local_iterations(self) -> dict[str, int]:
        """Of each fixed point in the first general iteration, with the paper's full steps.

        An infinite tolerance makes each of the cycle's methods take one step.
        """
        economy = prepare(self.market._data)
        cycle = Cycle(economy, cold_start(economy))

        def levels() -> None:
            cycle.level_damping = Damping(1.0)
            cycle.adjust_levels(np.inf)

        def supply() -> None:  # rents answer to what is built, while the winners stand still
            cycle.supply_damping = Damping(1.0)
            cycle.adjust_supply(np.inf)
            cycle.point = replace(
                cycle.point, attributes=zone_mix(economy, winners, cycle.log_new).attributes
            )

        def chances() -> Array:
            return auction(economy, cycle.point).winners

        counts = {"levels": _steps(levels, lambda: cycle.point.levels)}
        counts["location"] = _steps(lambda: cycle.adjust_location(np.inf), chances)
        winners, every = chances(), np.ones(cycle.point.zone_prices.shape, bool)
        counts["supply"] = _steps(supply, lambda: cycle.log_new)
        counts["shadow prices"] = _steps(lambda: cycle.bind(every, np.inf), lambda: cycle.point.zone_prices)
        return counts

    def exhibits(self) -> dict[str, Any]:
        return {"stability": vars(self).get("stability")}


def _steps(step: Callable[[], None], unknowns: Callable[[], Array], most: int = 1_000) -> int:
    """The number of steps up to the first that changes no unknown by more than `SETTLED`."""
    for count in range(1, most + 1):
        before = unknowns().copy()
        step()
        if np.abs(unknowns() - before).max() <= SETTLED:
            return count
    raise ConvergenceError(f"A local fixed point did not settle in {most:,} iterations.", iterations=most)


def twin_zones(types: int = 10) -> LandMarket:
    """Two like zones of standing dwellings, and rich who like the rich. Either zone can be theirs."""
    options = pd.MultiIndex.from_product(
        [["east", "west"], [f"type{n}" for n in range(types)]], names=["zone", "type"]
    )
    return LandMarket(
        agents=pd.DataFrame({"agent": ["rich", "poor"], "count": types, "income": [1, 0]}),
        zones=options.unique("zone").to_frame(index=False),
        types=options.unique("type").to_frame(index=False),
        options=options.to_frame(index=False).assign(stock=1),
        tastes=pd.DataFrame({"agent": ["rich", "poor"], "mean_income": [6, 0]}),
        attributes={"mean_income": {"of": "income", "over": "agents", "as": "mean"}},
    )

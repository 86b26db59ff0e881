"""The forecast under a programme, and the derivatives of its criteria.

Slopes are differences of forecasts, each of which starts in the period of its decision. The same forecasts
show how the whole city moves, and most of the criteria's curvature follows from that at no further cost, as
in the method of Gauss and Newton: an outlay bends because the subsidy and the units both rise. So second
differences are taken of cities in which two such moves are added up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from rbsm_opt.appraisal.cases import cases_of
from rbsm_opt.forecasting import Forecast, Simulation
from rbsm_opt.land import City
from rbsm_opt.land.data import Array
from rbsm_opt.policy.over_time.schedule import Schedule
from rbsm_opt.policy.over_time.valuation import Valuation

STEP = 1e-3  # of a decision's unit


def cities_of(forecast: Forecast) -> dict[int, City]:
    """As the appraisal has them."""
    return {case.period: case.city for case in cases_of(forecast)}


@dataclass(frozen=True, eq=False)
class Trial:
    schedule: Schedule
    valuation: Valuation
    decisions: Array  # in the user's units
    simulation: Simulation
    cities: dict[int, City]

    @property
    def values(self) -> Array:
        return self.valuation.values(self.cities, self.decisions)

    @property
    def room(self) -> Array:
        """How far each decision may fall and rise, in its unit."""
        return (np.array([self.schedule.lower, self.schedule.upper]) - self.decisions) / self.schedule.unit

    def under(self, decisions: Array) -> "Trial":
        year = self.schedule.first_change(decisions, self.decisions)
        simulation = self.simulation.branch(self.schedule.scenario_with(decisions), year)
        cities = cities_of(Forecast(simulation.periods, 0.0))
        return replace(self, decisions=decisions, simulation=simulation, cities=cities)

    def shifted(self, move: Array) -> Array:
        return (self.decisions + self.schedule.unit * move).clip(self.schedule.lower, self.schedule.upper)

    def probes(self, steps: Array) -> tuple[Array, dict[int, dict[int, City]]]:
        """The slopes [row, decision] over these steps, and the cities that each step changes."""
        slopes, cities, here = np.zeros((len(self.valuation.rows), len(steps))), {}, self.values
        for n in np.flatnonzero(steps).tolist():
            path = self.under(self.shifted(steps * (np.arange(len(steps)) == n)))
            slopes[:, n] = (path.values - here) / steps[n]
            first = self.schedule.first_change(path.decisions, self.decisions)
            cities[n] = {year: city for year, city in path.cities.items() if year >= first}
        return slopes, cities

    def curvature(self, steps: Array, probed: dict[int, dict[int, City]]) -> Array:
        """[row, decision, decision], if the city moved in proportion to the decisions."""
        bends = np.zeros((len(self.valuation.rows), len(steps), len(steps)))
        for year, city in self.cities.items():
            moves, here = (
                {n: one[year] for n, one in probed.items() if year in one},
                self.valuation.part(year, city),
            )
            alone = {n: self.valuation.part(year, _added(city, [one])) for n, one in moves.items()}
            for m, n in combinations_with_replacement(moves, 2):
                both = self.valuation.part(year, _added(city, [moves[m], moves[n]]))
                bends[:, n, m] += (both - alone[m] - alone[n] + here) / (steps[m] * steps[n])
                bends[:, m, n] = bends[:, n, m]
        return np.nan_to_num(bends)


@np.errstate(invalid="ignore")
def _added(origin: Any, moved: Sequence[Any]) -> Any:
    """A city, or a part of one, after all the moves that lead from it to these others."""
    if is_dataclass(origin) and not isinstance(origin, type):
        names = [field.name for field in fields(origin)]
        return replace(
            origin, **{k: _added(getattr(origin, k), [getattr(x, k) for x in moved]) for k in names}
        )
    if not isinstance(origin, np.ndarray) or origin.dtype.kind != "f":
        return origin
    move = sum(one - origin for one in moved)
    return origin + np.where(np.isfinite(move), move, 0.0)

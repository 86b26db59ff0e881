"""How a solved market responds to more homes and to subsidies, beside what has been measured in real ones.

Each figure but `supply` comes from solving again after a small change. The zones are dealt into two halves
by size, so that one solve shows how a zone fares against the rest. Mean rents keep their first weights.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import nan

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.base import BuiltIn
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts

STEP = 1e-3  # of units or of rents
DECADE = 10.0
PEW, SAIZ, BAUM = "Pew 2025", "Saiz 2010", "Baum-Snow and Han 2024"
VOUCHERS = "from none (Eriksen and Ross 2015) to most (Collinson and Ganong 2018)"
# Each one's meaning, the mechanism that governs it, and the published figure with its source.
RESPONSES: dict[str, tuple[str, type[BuiltIn], float, str]] = {
    "local_rent": ("Rent in a zone against the rest, per 1% more homes there", Attachment, -0.14, PEW),
    "regional_rent": ("Rent in the region, per 1% more homes everywhere", Migration, -0.5, PEW),
    "supply": ("Homes in the region in the long run, per 1% more rent", RisingCosts, 1.75, SAIZ),
    "local_supply": ("Homes in the median zone after ten years, per 1% more rent", RisingCosts, 0.3, BAUM),
    "voucher": ("Rise in all rents paid, per 1 spent on a voucher for the poorest", Migration, nan, VOUCHERS),
}


class Responses:
    """Of the submarket with these options. `solve` finds a changed market's equilibrium near the city."""

    def __init__(self, city: City, options: Mask, solve: Callable[[LandData], City]) -> None:
        self.city, self.data, self.options, self.solve = city, city.data, options, solve
        self.let = city.located.sum(axis=2) * options
        sizes = self.let.sum(axis=1)
        self.half = (np.argsort(np.argsort(-sizes, kind="stable")) % 2 == 0)[:, None]
        self.is_divided = np.count_nonzero(sizes) > 1
        self.rent = float((self.let * city.rent).sum() / self.let.sum())

    def table(self, has_level: bool) -> pd.DataFrame:
        rows = {}
        for name, (meaning, mechanism, published, source) in RESPONSES.items():
            value, word = np.nan, mechanism.name()
            basis = f"assumed, through {word}" if mechanism.of(self.data) else f"the model has no {word}"
            if not (has_level and self.rent > 0):
                basis = "blank, as rents are relative or below 0"
            elif name.startswith("local") and not self.is_divided:
                basis = "blank, as there is one zone"
            else:
                try:
                    value = getattr(self, name)()
                except (InfeasibleError, ConvergenceError):
                    basis = "blank, as the changed market has no equilibrium"
            rows[name] = value, published, basis, meaning, source
        columns = ["model", "published", "basis", "meaning", "source"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="response"), columns)

    def _rise(self, after: City, where: Mask | bool) -> float:
        weights = self.let * where
        return float((weights * after.rent).sum() / (weights * self.city.rent).sum() - 1)

    @cached_property
    def _with_more_homes(self) -> list[tuple[Mask, City]]:
        """In each half in turn. The limits make room for them."""
        found, rules = [], self.data.regulations
        for half in self.half, ~self.half:
            added = STEP * self.city.units * (self.options & half)
            limits = replace(rules, limit=rules.limit + rules.weights @ added.ravel())
            more = replace(self.data, stock=self.data.stock + added, regulations=limits)
            found.append((half, self.solve(more)))
        return found

    def local_rent(self) -> float:
        gaps = [self._rise(city, half) - self._rise(city, ~half) for half, city in self._with_more_homes]
        return sum(gaps) / 2 / STEP

    def regional_rent(self) -> float:
        return sum(self._rise(city, True) for _, city in self._with_more_homes) / STEP

    def supply(self) -> float:
        """Building stops once costs have risen as much as rents, and at once under a binding limit or cap."""
        city, rules, rising = self.city, self.data.regulations, RisingCosts.of(self.data)
        if not self.data.free_entry:  # as many are built as are lacking, whatever the rent
            return 0.0
        binding = (city.shadow_prices[: len(rules.sign)] > 0) & (rules.sign > 0)
        is_open = self.options & (city.new > 0) & (binding @ abs(rules.weights) == 0).reshape(self.let.shape)
        is_open &= city.cap_gaps == 0
        slopes = rising.slopes[is_open] if rising else np.zeros(is_open.sum())
        homes = city.units[self.options].sum()
        return float((city.rent[is_open] / slopes).sum() / homes) if slopes.all() else np.inf

    def local_supply(self) -> float:
        data = replace(self.data, sizes=self.data.sizes * DECADE / self.data.years, years=DECADE)
        before = self.solve(data)
        after = self.solve(self._subsidised(data, (self.options & self.half)[..., None]))
        zones = self.half[:, 0] & self.let.any(axis=1)
        units, rents = self._log_totals(after, zones) - self._log_totals(before, zones)
        moved = np.abs(rents) > 1e-6 * STEP  # a capped rent does not
        return float(np.median(units[moved] / rents[moved])) if moved.any() else np.nan

    def _log_totals(self, city: City, zones: Mask) -> Array:
        """Of these zones' units, and of their rents with the first weights."""
        return np.log(np.abs(np.sum([city.units * self.options, city.rent * self.let], axis=2)[:, zones]))

    def voucher(self) -> float:
        """For the cluster with the least income, or without incomes for that which pays least."""
        city, housed = self.city, self.city.located * self.options[..., None]
        counts = housed.sum(axis=(0, 1))
        means = (housed * city.rent[..., None]).sum(axis=(0, 1)) / np.where(counts > 0, counts, np.nan)
        if self.data.incomes is not None and (self.data.incomes[counts > 0] > 0).all():
            means = self.data.incomes + 0 * means
        poorest = np.arange(len(counts)) == np.nanargmin(means)
        after = self.solve(self._subsidised(self.data, poorest))
        return float(self._rise(after, True) * self.let.sum() / (STEP * counts @ poorest))

    def _subsidised(self, data: LandData, bids: Array) -> LandData:
        return replace(data, subsidies=data.subsidies + STEP * self.rent * bids)

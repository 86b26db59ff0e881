"""The quality and the rent of single dwellings, whether or not they fall in a category."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.parameters import Array, Values
from rbsm_opt.rental.utility import QualityTerm

_END = 0.25  # the part of the range of qualities whose mean slope carries on beyond it


class Dwellings:
    """A market's attributes for some dwellings. A label that the market lacks has no effect here."""

    def __init__(self, data: RentalData, columns: Mapping[str, Array]) -> None:
        self._columns = columns
        self._numbers = [term for term in data.terms if term.label is None]
        self._labels: dict[str, list[QualityTerm]] = {}
        for term in data.terms:
            if term.label is not None:
                self._labels.setdefault(term.attribute, []).append(term)
        self.codes = {  # each dwelling's label among the attribute's terms, or -1
            name: pd.Index([term.label for term in terms]).get_indexer(pd.Index(columns[name]))
            for name, terms in self._labels.items()
        }

    def column(self, term: QualityTerm) -> Array:
        """A term's x for each dwelling."""
        if term.label is None:
            return self._columns[term.attribute]
        codes = self.codes[term.attribute]
        own = [other.label for other in self._labels[term.attribute]].index(term.label)
        return np.asarray(codes == own, float)

    def quality(self, values: Values) -> Array:
        """h of each dwelling (columns), with a row for each trial of the values."""
        trials = max(np.size(value) for value in values.values())
        quality = np.zeros((trials, len(next(iter(self._columns.values())))))
        for term in self._numbers:
            quality += values[term.coefficient] * term.shape(values, self._columns[term.attribute])
        for name, terms in self._labels.items():
            effects = np.hstack([np.broadcast_to(values[term.coefficient], (trials, 1)) for term in terms])
            quality += np.column_stack([effects, np.zeros(trials)])[:, self.codes[name]]
        return quality


def rents_at(quality: Array, qualities: Array, rents: Array) -> Array:
    """The rent at each `quality`, on straight lines between the categories' `qualities` and `rents`.

    Above the best category the line carries on with the mean slope of the top quarter of the range. Below the
    worst it starts with that of the bottom quarter, and falls by equal proportions, so it stays above 0.
    """
    order = np.argsort(qualities)
    qualities, rents = qualities[order], rents[order]
    worst, best = qualities[[0, -1]]
    found = np.interp(quality, qualities, rents)
    if (reach := _END * (best - worst)) > 0:
        low, high = np.interp([worst + reach, best - reach], qualities, rents)
        found += np.maximum(quality - best, 0.0) * (rents[-1] - high) / reach
        if rents[0] > 0:
            below = quality < worst
            found[below] *= np.exp((quality[below] - worst) * (low / rents[0] - 1) / reach)
    return np.asarray(found)

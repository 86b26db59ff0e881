"""Which attributes go together in a market's dwellings, and what its rents can therefore tell apart.

If each neighbourhood lies in one borough, rents show only the sum of their two effects. With a row of X for
each dwelling and a column for each term of quality, all of this follows from the moments X'X.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.hedonic import Dwellings
from rbsm_opt.rental.parameters import Array, Values

_NONE = 1e-8  # so few dwellings count as none


def expected(moments: Array, given: Array, wanted: Array) -> Array:
    """The weights on the columns `given` that predict those `wanted`, by least squares."""
    inverse = np.linalg.pinv(moments[np.ix_(given, given)], 1e-12, hermitian=True)
    return np.asarray(inverse @ moments[np.ix_(given, wanted)])


class Combinations:
    """X has a constant, then the labels, then the quantities if enough categories show how they vary."""

    def __init__(self, data: RentalData, values: Values) -> None:
        categories, self._values = data.categories, values
        labels = [term for term in data.terms if term.label is not None]
        enough = len(categories.index) > sum(term.attribute not in categories.mixed for term in data.terms)
        self._numbers = [term for term in data.terms if term.label is None and enough]
        terms = [*labels, *self._numbers]
        self._owner = np.array(["", *(term.attribute for term in terms)], object)
        self._is_label = np.arange(len(self._owner)) <= len(labels)
        self._free = np.array([True, *(bool(data.parameters[term.coefficient].bounds) for term in terms)])
        self._effects = np.array([0.0, *(values[term.coefficient] for term in terms)])
        design = np.column_stack(
            [np.ones(len(categories.index)), *(t.shape(values, t.column) for t in terms)]
        )
        self._origin = np.where(self._is_label, 0.0, design.mean(axis=0))
        spans = np.ptp(design, axis=0)
        self._unit = np.where(self._is_label | (spans <= 1e-9 * np.abs(self._origin)), 1.0, spans)
        design = (design - self._origin) / self._unit
        self._moments = moments = design.T @ (categories.counts[:, None] * design)
        own = {name: np.flatnonzero(self._owner == name) for name in categories.mixed}
        for columns in own.values():  # no dwelling has two labels of one attribute
            moments[np.ix_(columns, columns)] = np.diag(moments[0, columns])
        for a, b in permutations(own, 2):
            listed = ([terms[j - 1].label for j in own[name]] for name in (a, b))
            stated, both = categories.together(a, b, *listed)
            both -= design[:, own[a]].T @ ((stated * categories.counts)[:, None] * design[:, own[b]])
            if np.allclose(np.r_[both.sum(axis=0), both.sum(axis=1)], 0, atol=1e-6):  # no share was edited
                moments[np.ix_(own[a], own[b])] += both  # in place of labels that mix at random
                moments[np.ix_(own[b], own[a])] += both.T

    def confounded(self) -> list[str]:
        """The attributes whose effects cannot be told apart, from that with the fewest terms."""
        owners = self._owner[1:][np.diag(self._inverse(self._free))[1:] > 1e-6 / _NONE]
        return sorted(dict.fromkeys(owners), key=lambda name: (self._owner == name).sum())

    def assess(self, dwellings: Dwellings, size: int) -> tuple[Array, Array]:
        """By dwelling: the mean effect of labels that the market lacks, and whether its quality is in doubt.

        The mean is over dwellings with its other labels. Doubt is measured by the leverage x'(X'X)^-1 x,
        which is at most 1 for labels that some dwelling has together, and unbounded where rents are silent.
        """
        names = ["", *dwellings.codes, *(term.attribute for term in self._numbers)]
        codes = np.zeros((size, len(names)), int)
        cells = np.ones(codes.shape)
        for n, own in enumerate(dwellings.codes.values(), 1):
            codes[:, n] = own
        for n, term in enumerate(self._numbers, 1 + len(dwellings.codes)):
            cells[:, n] = term.shape(self._values, dwellings.column(term))
        places = np.maximum(codes, 0) + [np.argmax(self._owner == name) for name in names]
        cells = (cells - self._origin[places]) / self._unit[places]
        effects, doubtful = np.zeros(size), np.zeros(size, bool)
        patterns, members = np.unique(codes < 0, axis=0, return_inverse=True)
        for n, lacking in enumerate(patterns):
            rows, wanted = members.ravel() == n, np.isin(self._owner, np.array(names, object)[lacking])
            at, x, given = places[rows], cells[rows], self._is_label & ~wanted
            if wanted.any():
                weights = np.zeros(len(given))
                weights[given] = expected(self._moments, given, wanted) @ self._effects[wanted]
                effects[rows] = weights[at].sum(axis=1)
            for used, most in (given, 1.0001), (~wanted, 1e-4 / _NONE * (x**2).max(axis=1)):
                inverse = self._inverse(used & self._free)
                leverage = sum(x[:, j] * (inverse[at[:, [j]], at] * x).sum(axis=1) for j in range(len(names)))
                doubtful[rows] |= leverage > most
        return effects, doubtful

    def _inverse(self, used: Array) -> Array:
        """Of the moments of these columns, with 0 for the others."""
        sizes, directions = np.linalg.eigh(self._moments[np.ix_(used, used)])
        inverse = np.zeros_like(self._moments)
        inverse[np.ix_(used, used)] = directions / np.maximum(sizes, _NONE) @ directions.T
        return inverse

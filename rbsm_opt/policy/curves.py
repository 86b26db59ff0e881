"""How each number of an economy moves with a decision, for decisions of which the engine knows nothing else.

The model is read again at a few values of the decision, and scaled alike each time. Every number of it is
then a smooth function of the decision, and nearly always a straight line. Chebyshev's series through those
readings states it to rounding, in a form that autograd can differentiate:

    number(u) = number(0) + sum_k sum_p c[k, p] (T_p(u[k]) - T_p(0)),        u[k] from -1 to 1 over the bounds

So a new table or mechanism can be decided on with no code of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array, Reach
from rbsm_opt.land.economy import Economy

Path = tuple[Any, ...]  # the attributes, keys and positions that lead from an economy to one of its arrays
ROUNDING = 1e-11  # relative to a number, or to 1 if that is more
DEGREES = (2, 6, 14, 30)  # the readings of each are among those of the next


class NotSmoothError(Exception):
    """The economy changes in kind, or turns a corner."""


def _is_scaled_reach(node: Any) -> bool:
    """A solver reads only its weights, which autograd could not trace from the travel times."""
    return isinstance(node, Reach) and node.unit is not None


def _children(node: Any) -> dict[Any, Any]:
    if _is_scaled_reach(node):
        return {"own": node.own, "others": node.others}
    if is_dataclass(node):
        return {field.name: getattr(node, field.name) for field in fields(node)}
    if isinstance(node, sparse.csr_array):
        return {"data": node.data, "indices": node.indices}
    return dict(enumerate(node)) if isinstance(node, list | tuple) else node if isinstance(node, dict) else {}


def _leaves(node: Any, path: Path = ()) -> Iterator[tuple[Path, Array]]:
    if isinstance(node, np.ndarray | float):
        yield path, np.asarray(node)
    for key, child in _children(node).items():
        yield from _leaves(child, (*path, key))


def _shifted(node: Any, shifts: dict[Path, Array]) -> Any:
    """A copy with these added to its arrays."""
    if () in shifts:
        return node + shifts[()]
    children, new = _children(node), {}
    for key in dict.fromkeys(path[0] for path in shifts):
        new[key] = _shifted(children[key], {path[1:]: one for path, one in shifts.items() if path[0] == key})
    if isinstance(node, dict | list | tuple):
        return children | new if isinstance(node, dict) else type(node)((children | new).values())
    if isinstance(node, sparse.csr_array) and isbox(new["data"]):  # only the check reads these
        return node
    if _is_scaled_reach(node) or isinstance(node, sparse.csr_array):
        vars(node := copy(node)).update(new)
        return node
    return replace(node, **new)


class Numbers:
    """An economy's numbers as one vector, against which others of its kind are measured."""

    def __init__(self, economy: Economy) -> None:
        self._leaves = dict(_leaves(economy))
        self.shapes = {path: one.shape for path, one in self._leaves.items() if one.dtype == float}
        self._vector = np.concatenate([self._leaves[path].ravel() for path in self.shapes])
        self.noise = ROUNDING * np.maximum(np.nan_to_num(np.abs(self._vector), posinf=0.0), 1.0)

    @np.errstate(invalid="ignore")
    def rise(self, other: Economy) -> Array:
        leaves = dict(_leaves(other))
        if leaves.keys() != self._leaves.keys() or not all(
            one.shape == leaves[path].shape and (path in self.shapes or np.array_equal(one, leaves[path]))
            for path, one in self._leaves.items()
        ):
            raise NotSmoothError
        vector = np.concatenate([leaves[path].ravel() for path in self.shapes])
        is_same = (vector == self._vector) | np.isnan(vector) & np.isnan(self._vector)
        if not np.isfinite(rise := np.where(is_same, 0.0, vector - self._vector)).all():
            raise NotSmoothError
        return rise

    def agree(self, one: Economy, other: Economy) -> bool:
        try:
            return bool((np.abs(self.rise(one) - self.rise(other)) <= 100 * self.noise).all())
        except NotSmoothError:
            return False

    def series(self, economy_at: Callable[[float], Economy]) -> sparse.csr_array:
        """c, [degree, number], of one decision. No reading is at a bound, where an option may close."""
        rises = {0.5: np.zeros(len(self._vector))}  # by their angles
        for degree in DEGREES:
            angles = np.arange(1, degree + 2) / (degree + 2)
            nodes = np.cos(np.pi * angles)
            for angle, u in zip(angles, nodes, strict=True):
                rises[angle] = rises[angle] if angle in rises else self.rise(economy_at(u))
            moves = np.flatnonzero(np.any([*rises.values()], axis=0))
            found = np.linalg.solve(chebvander(nodes, degree), [rises[angle][moves] for angle in angles])[1:]
            matters = np.abs(found) > self.noise[moves] / 10
            if not matters[degree // 2 * 2 - 1 :].any():
                matters[0] = True
                rows, columns = matters[: degree - 1].nonzero()
                places, shape = (rows, moves[columns]), (degree, len(self.noise))
                return sparse.csr_array((found[rows, columns], places), shape)
        raise NotSmoothError


@dataclass(frozen=True, eq=False)
class Curves:
    """The series of some decisions."""

    shapes: dict[Path, tuple[int, ...]]  # of the economy's arrays, in the order of the numbers
    series: Sequence[sparse.csr_array]

    @cached_property
    def _matrices(self) -> tuple[int, dict[Path, sparse.csr_array]]:
        """The highest degree, and for each array that moves a matrix [number, degree x decision]."""
        entries = [one.tocoo() for one in self.series]
        degree = 1 + max(int(one.row.max(initial=0)) for one in entries)
        parts = [(one.data, one.col, one.row * len(entries) + k) for k, one in enumerate(entries)]
        values, rows, columns = (np.concatenate(one) for one in zip(*parts, strict=True))
        whole = sparse.csr_array((values, (rows, columns)), (entries[0].shape[1], degree * len(entries)))
        ends = np.cumsum([0, *map(prod, self.shapes.values())])
        blocks = {path: whole[ends[n] : ends[n + 1]] for n, path in enumerate(self.shapes)}
        return degree, {path: block for path, block in blocks.items() if block.nnz}

    def moving(self, part: str) -> Array:
        """Above 0 for each decision that moves any array under this attribute."""
        columns = [n for path, block in self._matrices[1].items() if part in path for n in block.indices]
        return np.bincount(np.array(columns, np.intp) % len(self.series), minlength=len(self.series))

    def applied(self, economy: Economy, u: Array) -> Economy:
        """To one in which u is 0."""
        (degree, matrices), terms = self._matrices, [np.ones(len(self.series)), u]
        while len(terms) <= degree:
            terms.append(2 * u * terms[-1] - terms[-2])
        basis = anp.concatenate(terms[1:]) - chebvander(0.0, degree)[0, 1:].repeat(len(self.series))
        shifts = {path: product(one, basis).reshape(self.shapes[path]) for path, one in matrices.items()}
        return _shifted(economy, shifts)

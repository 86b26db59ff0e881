"""Scores and Fisher information in the shape of an arrow, whose cost grows in proportion to the zones.

The parameters are a few *shared* ones, such as tastes, followed by the same number of *slots* for each zone,
which hold the shadow prices of its own limits. No observation depends on the slots of two zones, so

    information = | A  B |     with D block diagonal, and     inverse = | 0  0    | + L S^-1 R
                  | C  D |                                              | 0  D^-1 |

where L = [I; -D^-1 C], R = [I, -B D^-1] and S = A - B D^-1 C. No array has a row and a column for each slot.
Its columns are *folded*: the shared ones, and then the slots of the row's own zone.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from rbsm_opt.land.data import Array, Mask, Positions

COLLINEAR = 1e-11  # of a parameter's information, the least share that earlier ones must leave to it


@dataclass(eq=False)
class Scores:
    """A log-likelihood's derivatives, and their expected fall with each parameter."""

    by_zone: Array  # [zone + 1, folded]; the last row is for what belongs to no zone
    information: Array  # [parameter, folded]: A, C and D
    across: Array  # [zone x slot, shared]: B, transposed. It is C unless the stages differ

    @classmethod
    def zeros(cls, zones: int, shared: int, slots: int = 0) -> Self:
        width, own = shared + slots, zones * slots
        return cls(np.zeros((zones + 1, width)), np.zeros((shared + own, width)), np.zeros((own, shared)))

    @property
    def shared(self) -> int:
        return self.across.shape[1]

    @property
    def blocks(self) -> Array:
        """D, [zone, slot, slot]."""
        n, slots = self.shared, self.by_zone.shape[1] - self.shared
        return self.information[n:, n:].reshape(len(self.by_zone) - 1, slots, slots)

    @property
    def column(self) -> Positions:
        """Where each parameter is folded to."""
        return np.append(np.arange(self.shared), self.shared + np.indices(self.blocks.shape[:2])[1])

    @property
    def total(self) -> Array:
        return np.append(self.by_zone[:, : self.shared].sum(axis=0), self.by_zone[:-1, self.shared :])

    @property
    def diagonal(self) -> Array:
        return self.information[np.arange(len(self.information)), self.column]

    def add_regression(
        self, zones: Positions, errors: Array, weights: Array, slopes: Array, later: Any = None
    ) -> None:
        """Add rows with these `slopes` in the first parameters, and sparse `later` ones in the others."""
        m, weighted = slopes.shape[1], np.sqrt(weights)[:, None] * slopes
        by_zone = indicators(zones, len(self.by_zone)) * errors
        self.by_zone[:, :m] += by_zone @ slopes
        self.information[:m, :m] += weighted.T @ weighted
        if later is not None:
            folded = later @ indicators(self.column, self.by_zone.shape[1]).T.tocsr()[m:, m:]
            self.by_zone[:, m:] += (by_zone @ folded).toarray()
            pull = later.T * weights
            self.information[m:] += np.hstack([pull @ slopes, (pull @ folded).toarray()])
            self.information[:m, m : self.shared] = self.information[m : self.shared, :m].T
            self.across = self.information[self.shared :, : self.shared]

    def plus(self, other: "Scores", times: float = 1.0) -> "Scores":
        return Scores(*(own + times * getattr(other, name) for name, own in vars(self).items()))

    def only(self, free: Mask, both_sides: bool = False) -> "Scores":
        """Without the equations of shared parameters that are not `free`, or without their effect too."""
        n, equations = self.shared, free | (np.arange(len(free)) >= self.shared)
        columns = equations[: self.by_zone.shape[1]]
        information = self.information * equations[:, None] * (columns if both_sides else 1.0)
        return Scores(self.by_zone * columns, information, self.across * free[:n])

    def squared(self) -> "Scores":
        """With the sum of the zones' outer products as its information."""
        n, own = self.shared, self.by_zone[:-1]
        slots = (own[:, n:, None] * own[:, None]).reshape(-1, own.shape[1])
        return Scores(self.by_zone, np.vstack([own[:, :n].T @ own, slots]), slots[:, :n])

    def times(self, x: Array) -> Array:
        """information @ x, for a vector or a matrix."""
        n, blocks = self.shared, self.blocks
        within = blocks @ x[n:].reshape(*blocks.shape[:2], x[0].size)
        beyond = np.concatenate([self.across.T @ x[n:], within.reshape(x[n:].shape)])
        return self.information[:, :n] @ x[:n] + beyond


class Inverse:
    """That of the information on the parameters `kept`, with 0 for all others."""

    def __init__(self, scores: Scores, kept: Positions) -> None:
        n, blocks = scores.shared, scores.blocks
        self.own = np.isin(np.arange(n, len(scores.information)), kept).reshape(*blocks.shape[:2], 1)
        self.blocks = np.where(self.own & self.own.swapaxes(1, 2), blocks, np.eye(blocks.shape[1]))
        self.shared, side = kept[kept < n], scores.information[n:, kept[kept < n]]
        picks, across = np.eye(n)[:, self.shared], scores.across[:, self.shared]
        self.left, self.right = (np.vstack([picks, -self.within(each)]) for each in (side, across))
        self.schur = scores.information[np.ix_(self.shared, self.shared)] + across.T @ self.left[n:]

    def within(self, x: Array) -> Array:
        """D^-1 x."""
        if not self.own.any():
            return np.zeros(x.shape)
        by_zone = x.reshape(*self.own.shape[:2], int(np.prod(x.shape[1:])))
        return np.linalg.solve(self.blocks, self.own * by_zone).reshape(x.shape)

    def times(self, x: Array) -> Array:
        product, n = self.left @ np.linalg.solve(self.schur, self.right.T @ x), len(x) - self.own.size
        product[n:] += self.within(x[n:])
        return product

    def sandwich(self, middle: Scores) -> tuple[Array, Array]:
        """Of inverse @ middle @ inverse', the shared parameters' columns and the slots' diagonal."""
        n, rows = middle.shared, np.linalg.solve(self.schur, self.right.T)
        spread = middle.times(rows.T)
        columns, blocks = self.times(spread), np.linalg.inv(self.blocks) * self.own
        linked = (self.left[n:] * (columns[n:] + self.within(spread[n:]))).sum(axis=1)
        own = np.einsum("zst,ztu,zsu->zs", blocks, middle.blocks, blocks).ravel()
        return columns @ self.left[:n].T, linked + own


def independent(scores: Scores, order: Positions, observations: float) -> Positions:
    """The parameters in `order` that add information to those before them."""
    n, least = scores.shared, np.full(len(scores.information), np.inf)
    least[order] = COLLINEAR * scores.diagonal[order] + 1e-14 * observations
    is_new = scores.diagonal > least
    is_new[n:] = _pivots(scores.blocks, least[n:].reshape(scores.blocks.shape[:2])).ravel()
    order = order[is_new[order]]
    inverse = Inverse(scores, order)
    is_new = _pivots(inverse.schur, least[inverse.shared])
    # Slots were eliminated out of turn. So each flat direction is given to the last parameter that it moves.
    fits = np.linalg.solve(inverse.schur[is_new][:, is_new], inverse.schur[is_new][:, ~is_new])
    flat = inverse.left[:, ~is_new][order] - inverse.left[:, is_new][order] @ fits
    if not inverse.own.any():
        return order[is_new]
    while flat.size:
        flat /= np.abs(flat).max(axis=0)
        last = np.flatnonzero(np.abs(flat).max(axis=1) > 1e-6)[-1]
        j = np.abs(flat[last]).argmax()
        flat -= np.outer(flat[:, j], flat[last] / flat[last, j])
        flat, order = np.delete(np.delete(flat, j, axis=1), last, axis=0), np.delete(order, last)
    return order


def _pivots(matrices: Array, least: Array) -> Mask:
    """Which pivots of Cholesky's method exceed `least`, if the others are skipped. For one matrix or many."""
    factor = np.zeros(matrices.shape)
    for j in range(matrices.shape[-1]):
        row = matrices[..., j, :] - (factor[..., None, :j, j] @ factor[..., :j, :])[..., 0, :]
        pivot = np.where(row[..., j] > least[..., j], row[..., j], np.inf)
        factor[..., j, :] = row / np.sqrt(pivot)[..., None]
    return factor.diagonal(0, -2, -1) > 0


def indicators(groups: Positions, size: int) -> sparse.csc_array:
    """[group, member]."""
    return sparse.csc_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (size, len(groups)))

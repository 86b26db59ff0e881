"""Inputs that scenarios vary to no effect."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

Findings = Mapping[str, pd.DataFrame]  # a scenario's results; none if it failed


def idle_axes(labels: pd.DataFrame, found: Sequence[Findings]) -> Iterator[str]:
    """A warning for each column of labels in which scenarios differ alone, and never in their results."""
    texts = labels.astype(str).reset_index(drop=True)
    for axis in texts:
        keys = [texts[other] for other in texts if other != axis] or [pd.Series("", texts.index)]
        groups = [rows.index for _, rows in texts[axis].groupby(keys) if rows.nunique() > 1]
        alike = all(_same(found[rows[0]], found[n]) for rows in groups for n in rows[1:])
        if alike and any(found[rows[0]] for rows in groups):
            subject = "The listed scenarios differ in none" if axis == "name" else f"'{axis}' changes none"
            yield (
                f"{subject} of these results. Check that the model uses what is varied, that no table or "
                "later change overrides it, and, for a limit, that it binds."
            )


def _same(one: Findings, other: Findings) -> bool:
    return one.keys() == other.keys() and all(
        _equal(one[name], other[name]) for name in one if name != "preferences"
    )


def _equal(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """But for the solver's rounding."""
    a, b = (table.select_dtypes("number").astype(float).to_numpy() for table in (one, other))
    if a.shape != b.shape or not np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True):
        return False
    a, b = (table.select_dtypes(exclude="number").astype(str).fillna("").to_numpy() for table in (one, other))
    return np.array_equal(a, b)

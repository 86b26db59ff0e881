"""Tables for a paper. They need no LaTeX package, and users' labels in them stay text."""

import copy
import re
from typing import Any, Self

import numpy as np
import pandas as pd

from rbsm_opt.core import Result

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},  # after the end of a row, these would belong to it
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class WithLatex(Result):
    """A result whose tables can be written as LaTeX."""

    _writes_latex = False

    def latex(self) -> dict[str, str]:
        """Each of the `tables` as a `tabular`, by name, without the columns of messages.

        Returns
        -------
        dict of str
        """
        return {
            name: tabular(
                table.drop(columns=["message", "reason"], errors="ignore").rename(
                    columns=lambda heading: heading if " " in heading else heading.replace("_", " ")
                )
            )
            for name, table in self.tables().items()
        }

    def with_latex(self) -> Self:
        """The same result, which also saves each table as `<name>.tex`.

        Returns
        -------
        Result
            A copy.
        """
        vars(twin := copy.copy(self))["_writes_latex"] = True
        return twin

    def files(self) -> dict[str, Any]:
        written = self.latex() if self._writes_latex else {}
        return super().files() | {f"{name}.tex": text for name, text in written.items()}


def tabular(table: pd.DataFrame) -> str:
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    cells = table.astype(object).map(_cell).rename(columns=_cell)
    text = cells.to_latex(index=False, escape=False, column_format=alignment)
    return re.sub(r"(?m)^\\(top|mid|bottom)rule$", r"\\hline", text)  # those need the package booktabs


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"-(?=-)", "-{}", re.sub(r"[\s\x00-\x1f\x7f]+", " ", value).translate(_ESCAPES))
    if pd.isna(value):
        return "--"
    if np.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return f"${text.replace(',', '{,}')}$"

"""A result's tables for a paper. They need no LaTeX package, and users' labels in them stay text."""

import re
from typing import Any

import pandas as pd

from rbsm_opt.core import Result

__all__ = ["latex_tables"]

_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after the end of a row, these would belong to it
    | {sign: f"\\text{name}{{}}" for sign, name in _NAMED.items()}
)


def latex_tables(result: Result) -> dict[str, str]:
    """Each of a result's tables as a `tabular`, without the columns of messages.

    Parameters
    ----------
    result
        Such as that of `comparison` or `compare_suite`.

    Returns
    -------
    dict of str
        By the name of its file, such as "methods.tex".
    """
    return {f"{name}.tex": tabular(table) for name, table in result.tables().items()}


def tabular(table: pd.DataFrame) -> str:
    table = table.drop(columns=["message", "reason"], errors="ignore")
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    cells = table.astype(object).map(_cell).rename(columns=lambda name: _cell(name.replace("_", " ")))
    text = cells.to_latex(index=False, escape=False, column_format=alignment)
    return re.sub(r"(?m)^\\(top|mid|bottom)rule$", r"\\hline", text)  # those need the package booktabs


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"-(?=-)", "-{}", re.sub(r"[\s\x00-\x1f\x7f]+", " ", value).translate(_ESCAPES))
    if pd.isna(value):
        return "--"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty")
    return f"${text.replace(',', '{,}')}$"

"""Matching a table's keys to the labels that another table defines."""

import re

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.tables.names import quoted


def matched(labels: np.ndarray, known: pd.Index) -> np.ndarray:
    """Each label's position in `known`, or -1. Where only one label can be meant, 1.0 matches 1."""
    places = {label: i for i, label in enumerate(known.tolist())} if len(labels) else {}
    found = np.array([places.get(label, -1) for label in labels], np.intp)
    lost = [i for i in np.flatnonzero(found < 0) if labels[i][-1:].isdigit()]
    if lost:
        plain = pd.Index([without_decimals(str(label)) for label in known])
        single = {label: i for i, label in enumerate(plain)} if plain.is_unique else {}
        found[lost] = [single.get(without_decimals(labels[i]), -1) for i in lost]
    return found


def without_decimals(label: str) -> str:
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", label)


def remedy_for(label: str, known: pd.Index) -> str:
    """For a label that is not known."""
    if label.isdecimal() and (twins := [k for k in known if str(k).lstrip("0") == label.lstrip("0")]):
        return (
            f"There is {quoted(twins[0])}, but leading zeros count. A spreadsheet drops them, or shows them "
            "only as a cell's format: keep such labels as text in every table."
        )
    total = " If the row is a total, remove it." * ("total" in label.casefold())
    return suggestion(label, known) + total

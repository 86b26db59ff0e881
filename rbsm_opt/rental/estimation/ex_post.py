"""Theorem 6.1: with a quality of its own for each category, any mean rents are an equilibrium."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.parameters import named
from rbsm_opt.rental.reading import summarised_settings
from rbsm_opt.rental.rents import qualities_behind


def rationalised(data: RentalData, settings: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The categories and settings of that market. It keeps this one's incomes and utility of consumption."""
    means, values = data.categories.observed()[0], data.stated
    kept = [name for name in values if name.startswith(("utility.", "income."))]
    if unknown := [name for name in kept if values[name] is None]:
        raise InputError(f"The method 'ex-post' estimates only qualities. Give a value for {named(unknown)}.")
    quality = qualities_behind(data, values, means)
    if not np.isfinite(quality).all():
        raise InfeasibleError(
            "The households cannot all pay the mean rents, which Theorem 6.1 assumes. Raise the incomes."
        )
    own = {"attributes": {"quality": {"coefficient": 1.0}}, "lowest_rent": float(means.min())}
    return data.categories.frame().assign(quality=quality), summarised_settings(data, settings, values) | own

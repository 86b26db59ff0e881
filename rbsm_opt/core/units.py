"""A model's numbers and labels as a reader meets them: its money, what it counts, and readable names.

Nothing here changes a result. Stored tables keep the model's own labels and money.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rbsm_opt.words import amount, counted, listing

if TYPE_CHECKING:
    import pandas as pd

A_YEAR = {"year": 1, "quarter": 4, "month": 12, "week": 52}
POWERS = {"trillion": 1e12, "billion": 1e9, "million": 1e6}


@dataclass(frozen=True)
class Units:
    """Puts a model's amounts, shares and labels into words. It is the `units` of every market.

    A model states them in the settings `money`, `nouns` and `names`. Without those, money is a bare number,
    the nouns are "agents" and "units", and a label is its own name.

    Attributes
    ----------
    symbol : str
        The currency, such as "$".
    scale : float
        How much of that currency 1 of the model's money is.
    period : str or None
        What a rent is paid for, such as "year".
    nouns : dict
        For "agents" and for "units", the plural noun in each submarket.
    names : dict
        For a key such as "zone", the name of each label that has one.
    submarkets : dict
        The submarket of each cluster.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> units = rb.load("models/region").units
    >>> units.flow(5612), units.money(0.048), units.share(0.052)
    ('$5.6 million a year', '$48', '5.2%')
    >>> units.cluster("low"), units.count(1200, "work")
    ('low-income households', '1,200 firms')
    """

    symbol: str = ""
    scale: float = 1.0
    period: str | None = None
    nouns: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    names: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    submarkets: Mapping[str, str] = field(default_factory=dict)

    def money(self, value: float) -> str:
        """A sum, such as "$48" or "-$5.6 million".

        Parameters
        ----------
        value
            In the model's money.

        Returns
        -------
        str
        """
        size = abs(value) * self.scale
        word = next((word for word, power in POWERS.items() if 0.9999995 * power <= size < math.inf), "")
        if word:
            digits = f"{size / POWERS[word]:,.1f}".removesuffix(".0") + f" {word}"
        elif self.symbol and size >= 0.1:
            digits = f"{size:,.0f}" if size >= 9.995 else f"{size:.2f}"
        else:
            digits = amount(float(f"{size:.3g}") if size < 100 else round(size, 0))
        space = " " if self.symbol[-1:].isalpha() else ""
        return f"{'-' if value < 0 else ''}{self.symbol}{space}{digits}"

    def flow(self, value: float) -> str:
        """A sum that recurs as a rent does, such as "$5.6 million a year".

        Parameters
        ----------
        value
            In the model's money.

        Returns
        -------
        str
        """
        return f"{self.money(value)} a {self.period}" if self.period else self.money(value)

    @property
    def heading(self) -> str:
        """For an axis or a column of money times `scale`, such as "$ a year". Empty if nothing is stated."""
        return f"{self.symbol} a {self.period}".strip() if self.period else self.symbol

    @staticmethod
    def share(value: float) -> str:
        """A share as a percentage, such as "5.2%". A small one keeps two digits.

        Parameters
        ----------
        value
            1 for the whole.

        Returns
        -------
        str
        """
        return f"{100 * value + 0:.2g}%" if 0 <= abs(value) < 0.01 else f"{value:,.1%}".replace(".0%", "%")

    def noun(self, submarket: str = "", of: str = "agents") -> str:
        """What is counted, in the plural: "households", or for all submarkets "households and jobs".

        Parameters
        ----------
        submarket
            Its label. By default, all of them.
        of
            "agents", or "units" for what they occupy.

        Returns
        -------
        str
        """
        nouns = self.nouns.get(of, {})
        found = [nouns[submarket]] if submarket and submarket in nouns else list(nouns.values())
        return of if of in found or not found else listing(list(dict.fromkeys(found)))

    def count(self, value: float, submarket: str = "", of: str = "agents") -> str:
        """A number with its noun, such as "1,200 households". From 10 upwards it is rounded to a whole one.

        Parameters
        ----------
        value
            How many.
        submarket, of
            As in `noun`.

        Returns
        -------
        str
        """
        plural = self.noun(submarket, of)
        singular = re.sub(r"(?<=ss)es$|(?<!s)s$", "", re.sub("ies$", "y", plural))
        return counted(round(value, 0) if abs(value) >= 10 else float(f"{value:.2g}"), singular, plural)

    def submarket(self, clusters: Iterable[str]) -> str:
        """The one submarket in which some clusters bid, or "" if they have no single one.

        Parameters
        ----------
        clusters
            Their labels.

        Returns
        -------
        str
        """
        found = {self.submarkets.get(label, "") for label in clusters}
        return found.pop() if len(found) == 1 else ""

    def name(self, key: str, label: Any) -> Any:
        """The readable name of a label, or the label itself if it has none.

        Parameters
        ----------
        key
            What it is a label of, such as "zone", "type", "agent", "submarket" or "county".
        label
            As the tables have it.

        Returns
        -------
        str
        """
        return self.names.get(key, {}).get(label, label)

    def cluster(self, label: str) -> str:
        """A cluster as the subject of a sentence: its name, or else such as "households in 'q1'".

        Parameters
        ----------
        label
            As the table `agents` has it.

        Returns
        -------
        str
        """
        unnamed = f"{self.noun(self.submarket([label]))} in '{label}'"
        return self.names.get("agent", {}).get(label, unnamed)

    def named(self, table: "pd.DataFrame") -> "pd.DataFrame":
        """A copy of a table with names for the labels, wherever an axis or a column is called by their key.

        Parameters
        ----------
        table
            Such as a result's `rents`, or one of its `tables()`.

        Returns
        -------
        DataFrame
        """
        table = table.copy()
        for key, names in self.names.items():
            if key in table.index.names:
                table = table.rename(index=names, level=key)
            if key in table.columns.names:
                table = table.rename(columns=names, level=key)
            elif key in list(table.columns):
                table[key] = [names.get(label, label) for label in table[key]]
        return table

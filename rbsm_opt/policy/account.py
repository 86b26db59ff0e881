"""A policy in plain sentences and in the model's units."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import isclose, isnan

import pandas as pd

from rbsm_opt.core.units import A_YEAR, Units
from rbsm_opt.land.schema import SCHEMA
from rbsm_opt.policy.instruments import COLUMNS, Instrument
from rbsm_opt.policy.settings import DecisionSettings
from rbsm_opt.words import amount, counted, listing

FEW = 6  # values or places that are named one by one
NO_PLACES = "type", "agent", "supplier", "regulation"
MONEY = "welfare", "benefit", "outlay", "rent", "land_value", "gain", "rent_of_stock"
SHARES = "share", "rent_burden", "burden", "dissimilarity"
FORMS = dict.fromkeys(MONEY, "money") | dict.fromkeys(SHARES, "share")  # of outcomes and appraised measures


@dataclass(frozen=True)
class Wording:
    """Puts the values of an outcome into words, as in "$48 a year", "5.2%" or "300 homes".

    The `form` is "money", "present value" or "share", or else what is counted: "agents" or "units".
    Without one, a value is a bare number.
    """

    units: Units = field(default_factory=Units)
    form: str = ""
    submarket: str = ""
    places: Mapping[str, str] = field(default_factory=dict)  # the names of groups, by their labels
    title: str = ""  # such as "rent burden (low-income households)"

    def __call__(self, value: float) -> str:
        if isnan(value):
            return "no value"
        if self.form in ("agents", "units"):
            return f"{amount(value)} {self.units.count(value, self.submarket, self.form).partition(' ')[2]}"
        if self.form == "present value":
            return self.units.money(value * A_YEAR[self.units.period or "year"])
        return {"money": self.units.flow, "share": self.units.share}.get(self.form, amount)(value)

    def beside(self, value: float, other: float) -> str:
        """With the difference, if rounding would hide it."""
        if self(value) != self(other) or isnan(value) or isclose(value, other, rel_tol=1e-7):
            return self(value)
        return f"{self(value)} ({self(abs(value - other))} {'more' if value > other else 'less'})"

    def shortfall(self, value: float, lower: float, upper: float) -> str:
        """What is said of a constraint with these bounds, whose best value is outside them."""
        wanted, bound = ("at least", lower) if value < lower else ("at most", upper)
        asked = f"{'exactly' if lower == upper else wanted} {self(bound)}"
        return f"asks for {asked}, and the closest is {self.beside(value, bound)}"

    def price(self, value: float, of: "Wording") -> str:
        """What this outcome gains from a unit `of` another."""
        step = 0.01 if of.form == "share" else 1.0
        return f"{self(value * step)} for each {of(step)}" if of.form else self(value)

    def column(self, values: pd.Series) -> pd.Series:
        """With seven digits, as its rows may differ little, and with the unit in its name."""
        units = {"money": (self.units.scale, self.units.heading), "share": (100, "%")}
        factor, unit = units.get(self.form, (1, self(2).partition(" ")[2]))
        cells = (values * factor).map(lambda x: f"{float(f'{x:.7g}'):,.15g}", na_action="ignore")
        return cells.rename(f"{values.name}, {unit}" if unit else str(values.name))

    def place(self, where: str) -> str:
        return self.places.get(where, where)


def common(terms: Iterable[Wording]) -> Wording:
    """Of a sum. Terms of different kinds add up to a bare number."""
    first, *others = (replace(one, places={}, title="") for one in terms)
    return first if all(one == first for one in others) else Wording()


def label_columns(decisions: pd.DataFrame) -> list[str]:
    """The keys, then any groups."""
    return [column for column in decisions.columns if column not in COLUMNS]


def keys_in_use(decisions: pd.DataFrame) -> list[str]:
    return [key for key in label_columns(decisions) if (decisions[key] != "").any()]


def what_binds(name: str, rows: pd.DataFrame, words: Wording, objective: Wording) -> str:
    """A sentence on one constraint, from its rows in a result's `constraints`."""
    binding = rows[rows["binding"]]
    if binding.empty:
        return f"'{name}' does not bind."
    cases = ([words.place(place), *period] for _, *period, place in binding.index)
    places = listing([" in ".join(filter(None, case)) for case in cases])
    where = f" in {len(binding):,} of {len(rows):,} cases ({places})" if len(rows) > 1 else ""
    if (prices := binding["shadow_price"].dropna()).empty:
        return f"'{name}' binds{where}, and has no one shadow price."
    price = objective.price(max(prices, key=abs), words)
    return f"'{name}' binds{where}, with a shadow price of {'up to ' if len(prices) > 1 else ''}{price}."


def what_is_done(
    decisions: pd.DataFrame, instruments: Mapping[str, Instrument], units: Units
) -> Iterator[str]:
    """A sentence for each instrument, or two if it both gives and takes."""
    for name, rows in decisions.groupby("instrument", sort=False):
        if (one := instruments.get(str(name))) is None:
            funded = listing(list(rows.loc[rows["value"] > 0, "project"]), most=12)
            yield f"The projects to fund are {funded}." if funded else "No project is funded."
            continue
        is_set = one.edits is not None and one.edits.source.operation == "set"
        moves, near = rows["value"] - (0.0 if is_set else one.origin), 1e-5 * (rows["upper"] - rows["lower"])
        rounding = near.clip(upper=1e-4 * moves.abs().max()) + 1e-4 * near
        if (taken := moves[is_set | (moves.abs() > rounding)]).empty:
            yield f"'{name}' is not used."
        for is_rise, own in taken.groupby(is_set | (taken > 0)):
            yield _sentence(one, own if is_set else own.abs(), rows, bool(is_rise), units)


def _sentence(one: Instrument, sizes: pd.Series, rows: pd.DataFrame, is_rise: bool, units: Units) -> str:
    subject, words = f"'{one.name}'", units.money if one.edits and is_money(one.edits.source) else amount
    if one.edits and one.edits.source.operation == "set":
        frame = f"{subject} is set to {{}}"
    elif one.kind in ("subsidy", "construction_subsidy"):
        each = " for each new unit" if one.kind == "construction_subsidy" else ""
        frame, words = f"{subject} {'pays' if is_rise else 'charges'} {{}}{each}", units.flow
    elif one.origin:
        frame, words = f"{subject} is a {'rise' if is_rise else 'cut'} of {{}}", units.share
    elif one.permits:
        frame = f"{{}} {'more' if is_rise else 'fewer'} {one.permits} are allowed"
    else:
        frame = f"{subject} {'adds' if is_rise else 'takes away'} {{}}"
    before, _, after = frame.rpartition("{}")
    keys = keys_in_use(rows)
    noun = "zone" if keys == ["zone"] else "case"
    labels = units.named(rows.loc[sizes.index, keys])
    places = pd.Series([_place(row) for _, row in labels.iterrows()], sizes.index, dtype=str)
    if (shown := sizes.map(words)).nunique() > FEW:
        return f"{before}{words(sizes.min())} to {words(sizes.max())}{after} in {counted(len(sizes), noun)}."
    parts: list[str] = []
    for size, own in places.groupby(shown, sort=False):
        named = listing([place.partition(" ")[2] for place in own], most=FEW)
        where = f"in each of {counted(len(own), noun)} ({named})" if len(own) > 1 else own.iloc[0]
        parts.append(f"{size}{'' if parts else after} {where}".strip())
    return f"{before}{listing(parts, most=FEW)}."


def is_money(decision: DecisionSettings) -> bool:
    table = SCHEMA.tables.get(decision.table or "")
    return table is not None and getattr(table.columns.get(decision.column or "value"), "unit", "") == "money"


def _place(labels: pd.Series) -> str:
    """Such as "in north for flat". A number follows its column, as in "district 2"."""
    return " ".join(
        f"{'for' if key in NO_PLACES else 'in'} {f'{key} ' if x[0].isdigit() else ''}{x}"
        for key, x in labels.items()
        if x
    )

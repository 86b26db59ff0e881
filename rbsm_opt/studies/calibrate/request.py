"""The options of a calibration, checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Settings

Names = str | Iterable[str]


@dataclass(frozen=True)
class Request:
    scales: tuple[str, ...]
    costs: tuple[str, ...]
    ignore: tuple[str, ...]
    references: tuple[str, ...]
    constants: bool
    keep_common: bool
    sample_size: float | None
    max_iterations: int

    @classmethod
    def of(
        cls, estimate: Names, costs: Names, ignore: Names, reference: Names, **others: object
    ) -> "Request":
        for name in ("constants", "keep_common"):
            if not isinstance(others[name], bool):
                raise InputError(f"{name} is {others[name]!r}. Give True or False.")
        numbers = Settings.of(others, "calibrate")
        request = cls(
            _names("estimate", estimate, ("mu", "lambda")),
            _names("costs", costs),
            _names("ignore", ignore, ("rents", "supply", "attributes")),
            _names("reference", reference),
            bool(others["constants"]),
            bool(others["keep_common"]),
            numbers.number("sample_size", None, minimum=1),
            numbers.integer("max_iterations", minimum=0),
        )
        if request.needs_supply and "supply" in request.ignore:
            raise InputError("Costs and lambda are estimated from supply, so it cannot be ignored.")
        return request

    @property
    def needs_supply(self) -> bool:
        return bool(self.costs) or "lambda" in self.scales


def _names(option: str, given: Names, choices: Sequence[str] | None = None) -> tuple[str, ...]:
    if not isinstance(given, Iterable):
        raise InputError(f"{option} is {given!r}. Give a name as text, or a list of names.")
    names = tuple(dict.fromkeys([given] if isinstance(given, str) else map(str, given)))
    for name in names:
        if choices is not None and name not in choices:
            raise InputError(f"{option}: '{name}' is not among its choices. {suggestion(name, choices)}")
    return names

"""What a formulation must offer, and the record of its work."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from rbsm_opt.land.numerics import Economy, Point, State


@dataclass(eq=False)
class Formulation(ABC):
    """One formulation at work on one market, over as many attempts as continuation needs."""

    solver: ClassVar[str]
    allowance: ClassVar[int] = 5_000  # iterations in all, unless the user says otherwise
    patience: ClassVar[int] = 80  # iterations for one attempt
    longest_step: ClassVar[float] = float("inf")  # of continuation, in periods of the feedback
    supports: ClassVar[tuple[str, ...]] = ("space",)  # of `LandData.mechanisms`
    options: ClassVar[tuple[str, ...]] = ()  # of those below, the ones that it heeds

    max_iterations: int | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    log: bool = False
    one_per_zone: bool = False
    strict_bounds: bool = False
    external: Any = None  # the option `solver`, as an `ExternalSolver`

    continues: bool = True  # whether an attempt that fails is followed by continuation
    attempts: int = 0
    iterations: int = 0
    status: str = ""
    history: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    build_seconds: float = 0.0
    variables: int = 0
    constraints: int = 0

    @property
    def solver_name(self) -> str:
        return self.solver if self.external is None else self.external.name

    @property
    def remaining(self) -> int:
        return (self.allowance if self.max_iterations is None else self.max_iterations) - self.iterations

    def run(self, economy: Economy, start: Point) -> State:
        self.attempts += 1
        return self.attempt(economy, start)

    @abstractmethod
    def attempt(self, economy: Economy, start: Point) -> State:
        """Try once. Returns the last state, converged or not, and says in `status` why it stopped."""

    @classmethod
    def memory(cls, economy: Economy) -> float:
        """An estimate of the peak memory, in bytes."""
        zeros = Point.zeros(economy)
        width = zeros.attributes.shape[1] + zeros.adjustments.shape[1] + zeros.zone_prices.shape[1]
        border = len(zeros.vector()) - width * len(economy.stock)
        arrays = (
            10 + 8 * bool(economy.cutoffs) + 8 * len(economy.joint_limits.per_agent)
        )  # each the size of the bids
        return 8.0 * (arrays * economy.bids.size + 12 * len(economy.stock) * width * (width + border))

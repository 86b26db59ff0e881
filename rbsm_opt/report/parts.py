"""What a page is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from rbsm_opt.land import LandMarket
    from rbsm_opt.report.atlas import Atlas
    from rbsm_opt.studies.backcast import Backcast
    from rbsm_opt.tables.shapes import Shapes


@dataclass(frozen=True)
class Plot:
    name: str  # its key in `figures`
    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class PageTable:
    title: str
    frame: pd.DataFrame  # its index is shown too, if it has a name
    caption: str = ""
    notes: Sequence[str] = ()  # one under each row, unless it is empty


@dataclass(frozen=True)
class Alert:
    """A warning that the result's own do not hold."""

    text: str


Part = Plot | PageTable | Alert
Parts = Iterator[Part]
Section = Callable[[Any], Parts]  # of a result; it may fail alone


@dataclass(frozen=True)
class Contents:
    """The sections of a result's page, in order."""

    sections: Sequence[Section]
    mapped: LandMarket | Backcast | None = None  # whose zones the maps show
    atlas: Callable[[Any], Atlas] | None = None  # of the result: what they show
    records_loss: bool = False  # the run's history is a loss, which does not fall to 0 as an error does


@dataclass(frozen=True)
class MapInput:
    """The zone shapes if they could be read, their files even if not, and what to warn of."""

    shapes: Shapes | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

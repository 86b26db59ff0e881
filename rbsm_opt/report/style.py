"""The look of every plot. Matplotlib's settings are changed only while a report is drawn."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, INK = COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00"),
    *("#56b4e9", "#cc79a7", "#f0e442", "#22282e"),
)
GREY, FAINT = "#9aa3ab", "#e4e7ea"
RISING = ListedColormap(mpl.colormaps["YlGnBu"](np.linspace(0.1, 1, 256)))  # on maps, darker for more
SIGNED = mpl.colormaps["RdBu"]
MARKERS = "osD^vPX*"
WIDTH = 8.0  # inches

SETTINGS = {
    "text.parse_math": False,  # a label such as $x$ is text
    "svg.fonttype": "none",  # so the reader's browser chooses the glyphs
    "font.size": 9.5,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "legend.frameon": False,
    "lines.markersize": 5,
    "patch.linewidth": 0,
}

# Families with Japanese glyphs on Linux, macOS and Windows, and how their files are named.
FAMILIES = (
    *("Noto Sans CJK JP", "Noto Sans JP", "Source Han Sans JP", "IPAexGothic", "IPAGothic", "TakaoGothic"),
    *("Hiragino Sans", "Arial Unicode MS", "Yu Gothic", "Meiryo", "MS Gothic", "Droid Sans Fallback"),
)
FONT_FILES = re.compile("NotoSans(CJK|JP).*Regular|SourceHanSans.*Regular|ipa(ex)?g|TakaoGothic")

_drawing = RLock()


@contextmanager
def styled(fonts: Sequence[str] = ()) -> Iterator[None]:
    """Our settings over matplotlib's defaults, whatever the user's are."""
    changed = {
        key: mpl.rcParamsDefault[key]
        for key in mpl.rcParamsDefault
        if not key.startswith(("backend", "interactive")) and mpl.rcParams[key] != mpl.rcParamsDefault[key]
    }
    settings: Any = {**changed, **SETTINGS, "font.family": ["DejaVu Sans", *fonts]}
    with _drawing, mpl.rc_context(settings):
        yield


@cache
def local_fonts() -> tuple[str, ...]:
    """A font of this machine for the glyphs that matplotlib's own lacks, if there is one."""

    def known() -> tuple[str, ...]:
        names = {font.name for font in font_manager.fontManager.ttflist if Path(font.fname).exists()}
        return tuple(family for family in FAMILIES if family in names)[:1]

    if not known():  # matplotlib lists the fonts once, and misses those installed since
        for path in font_manager.findSystemFonts():
            if FONT_FILES.match(Path(path).name):
                with suppress(OSError, RuntimeError):
                    font_manager.fontManager.addfont(path)
    return known()


def for_notebook(figure: Figure) -> Figure:
    """Without pyplot, a notebook shows a figure only if the figure says how."""
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def _png(figure: Figure) -> bytes:
    figure.savefig(image := BytesIO(), format="png", dpi=110)
    return image.getvalue()

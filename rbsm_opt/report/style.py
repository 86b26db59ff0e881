"""The look of every plot. Matplotlib's settings are changed only while a report is drawn."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from io import BytesIO
from pathlib import Path
from threading import RLock

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts, fontManager

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#f0e442", "#22282e"
BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, INK = COLOURS
GREY, FAINT, BLANK = "#9aa3ab", "#e4e7ea", "#d0d4d8"  # the last is of a zone without a value
RISING = ListedColormap(mpl.colormaps["YlGnBu"](np.linspace(0.1, 1, 256)))  # on maps, darker for more
SIGNED = mpl.colormaps["RdBu"]
MARKERS = "osD^vPX*"
WIDTH = 8.0  # inches
TEMPLATES = Path(__file__).with_name("templates")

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
    own = {"font.family": ["DejaVu Sans", *fonts]}
    with _drawing, matplotlib.style.context(["default", TEMPLATES / "plots.mplstyle", own]):
        yield


@cache
def local_fonts() -> list[str]:
    """A font of this machine for the glyphs that matplotlib's own lacks, if there is one."""
    if not _listed_fonts():  # matplotlib lists the fonts once, and misses those installed since
        for path in (path for path in findSystemFonts() if FONT_FILES.match(Path(path).name)):
            with suppress(OSError, RuntimeError):
                fontManager.addfont(path)
    return _listed_fonts()[:1]


def _listed_fonts() -> list[str]:
    names = {font.name for font in fontManager.ttflist if Path(font.fname).exists()}
    return [family for family in FAMILIES if family in names]


def png(figure: Figure, dpi: int = 110) -> bytes:
    figure.savefig(image := BytesIO(), format="png", dpi=dpi)
    return image.getvalue()

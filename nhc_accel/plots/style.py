"""What the pictures share: colours, names, and text that stays text in any script."""

import math
from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes

from nhc_accel.support.text import printable

_FONT = 8
LINE_POINTS = 11


def _has(path: Any, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):
        return False


@cache
def _family_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda x: ("Sans" not in x.name, x.name))
    real = (x for x in fonts if x.weight in (400, "normal") and "Last Resort" not in x.name)
    return next((font.name for font in real if _has(font.fname, character)), None)


def literal(*texts: str) -> dict[str, Any]:
    """Settings for these texts: the user's font, then any that has the characters it lacks."""
    families = list(mpl.rcParams["font.family"])
    for character in sorted({c for text in texts for c in text if not c.isascii()}):
        paths = (font_manager.findfont(font_manager.FontProperties(family=[x])) for x in families)
        if not any(_has(path, character) for path in paths) and (family := _family_with(character)):
            families.append(family)
    # Dollar signs in a name must not start mathematics.
    return {"parse_math": False, "usetex": False, "fontsize": _FONT, "fontfamily": families}


def axis_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def cluster_colour(label: int) -> Any:
    return mpl.colormaps["tab10"](label % 10)


def cluster_marker(label: int) -> str:
    """The colours repeat after ten clusters, and then the shape changes."""
    return "osD^vp"[label // 10 % 6]


def points(ax: Axes) -> tuple[float, float]:
    """The axis's width and height in points."""
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def short(text: str, most: int = 24) -> str:
    text = printable(" ".join(text.split()))
    return text if len(text) <= most else f"{text[: most - 9]}\u2026{text[-8:]}"


def thinned(count: int, room: float) -> range:
    """Evenly spaced positions, as many as there is room to label."""
    return range(0, count, math.ceil(count / max(1.0, room)))


def write_around(ax: Axes, text: str, angle: float, *, radius: float, longest: int) -> None:
    """Writes outwards from a circle about the origin, and never upside down."""
    is_on_the_left = math.cos(angle) < 0
    ax.text(
        radius * math.cos(angle),
        radius * math.sin(angle),
        short(text, longest),
        rotation=math.degrees(angle) + (180 if is_on_the_left else 0),
        rotation_mode="anchor",
        ha="right" if is_on_the_left else "left",
        va="center",
        **literal(text),
    )

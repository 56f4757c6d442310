"""What every report needs: pictures in the page, and templates that keep text as text."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from nhc_accel.result.wording import signed
from nhc_accel.rules.tree import format_p
from nhc_accel.support.files import atomic_write, refuse_to_overwrite
from nhc_accel.support.text import printable_lines
from nhc_accel.tables.association import LEVEL

ROWS_SHOWN = 200


class Pictures(dict[str, str]):
    """Each by its name, as a data URL. With a folder, each is saved there too, as SVG and PDF."""

    def __init__(self, folder: str | os.PathLike | None, overwrite: bool) -> None:
        self._folder = folder
        self._overwrite = overwrite

    def draw(self, name: str, plot: Callable[..., object], size: tuple[float, float]) -> str:
        """SVG keeps its text as text, so that the reader's fonts draw whatever script it is in."""
        figure = Figure(size, layout="constrained")
        image = io.BytesIO()
        style: Any = {"svg.fonttype": "none", "svg.image_inline": True, "pdf.fonttype": 42}
        with warnings.catch_warnings(), matplotlib.rc_context(style):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            plot(ax=figure.subplots())
            figure.savefig(image, format="svg", dpi=90)
            for kind in ("svg", "pdf") if self._folder is not None else ():
                path = Path(self._folder or "", f"{name}.{kind}")
                refuse_to_overwrite(path, self._overwrite)
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as file:
                    figure.savefig(file, format=kind, dpi=300)
        self[name] = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        return self[name]


def _without_control_characters(value: Any) -> Any:
    """Markup, such as the scripts, is of a subclass of str and stays as it is."""
    return printable_lines(value) if type(value) is str else value


def rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nhc_accel.report", "."),
        autoescape=True,
        trim_blocks=True,
        finalize=_without_control_characters,
    )
    environment.filters |= {
        "p": lambda p: format_p(math.log(max(p, 1e-300))),
        "signed": signed,
    }
    return environment.get_template(template).render(level=LEVEL, **values)

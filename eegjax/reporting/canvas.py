"""The frame of every figure, drawn without pyplot so that it needs no display and leaves no global state."""

import base64
import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

from eegjax.files import atomic

_STYLE: Any = {
    "text.parse_math": False,  # A "$" in a name is text, and does not begin a formula.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


class Picture:
    """Receives a `drawing` when its block ends. The PDF is for a paper, whose caption takes the place of the title."""

    png = b""
    pdf = b""

    def write(self, stem: Path) -> None:
        for suffix, content in ((".png", self.png), (".pdf", self.pdf)):
            with atomic(stem.with_name(stem.name + suffix)) as file:
                file.write(content)

    @property
    def base64(self) -> str:
        return base64.b64encode(self.png).decode()


@contextlib.contextmanager
def drawing(
    picture: Picture, title: str, size: tuple[float, float], *grid: int, pdf: bool = True, **options: Any
) -> Iterator[Any]:
    """Yields the axes of a new figure with `grid` rows and columns, and stores the finished figure in `picture`."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size, dpi=110, layout="constrained")
        heading = figure.suptitle(textwrap.fill(title, round(12.5 * size[0])), fontsize=10)
        yield figure.subplots(*grid, squeeze=False, **options).ravel()
        # With a layout engine, `savefig` would draw the figure twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi="figure", metadata={"Software": None})
        picture.png = buffer.getvalue()
        if pdf:
            below_title = Bbox.from_extents(0, 0, size[0], heading.get_window_extent().y0 / figure.dpi)
            heading.set_visible(False)
            buffer = io.BytesIO()
            figure.savefig(buffer, format="pdf", bbox_inches=below_title, metadata={"CreationDate": None})
            picture.pdf = buffer.getvalue()

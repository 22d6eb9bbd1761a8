"""The frame of every figure, drawn without pyplot so that it needs no display and leaves no global state."""

import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

_STYLE: Any = {
    "text.parse_math": False,  # A "$" in a name is text, and does not begin a formula.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


class Picture:
    """Receives the PNG of a `drawing` when its block ends."""

    png = b""


@contextlib.contextmanager
def drawing(picture: Picture, title: str, size: tuple[float, float], *grid: int, **options: Any) -> Iterator[Any]:
    """Yields the axes of a new figure with `grid` rows and columns, and stores the finished figure in `picture`."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size, dpi=110, layout="constrained")
        figure.suptitle(textwrap.fill(title, round(12.5 * size[0])), fontsize=10)
        yield figure.subplots(*grid, squeeze=False, **options).ravel()
        # With a layout engine, `savefig` would draw the figure twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi="figure", metadata={"Software": None})
        picture.png = buffer.getvalue()

"""The look that all plots share. It is set on each figure, never in matplotlib's settings."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

INK, MUTED, GRID, BAND = "#1f2933", "#66727f", "#e6e9ed", "#c5d0db"
# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#1f2933", "#7b52ab", "#8c6d31"),
)
_MARKERS = "osD^vP*Xp"


class _ShownFigure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return image_of(self, "png", dpi=90)


def colour(index: int) -> str:
    """The colour of a series."""
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    """The marker of a series."""
    return _MARKERS[index % len(_MARKERS)]


def panels(
    count: int = 1, *, columns: int = 3, size: tuple[float, float] = (7.5, 4.4), **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of about `size` inches, in rows of up to `columns`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _ShownFigure((size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    cells = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in cells[count:]:
        axes.remove()
    for axes in cells[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(BAND)
        axes.tick_params(which="both", color=BAND, labelcolor=MUTED, labelsize=9)
        axes.grid(color=GRID, linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, cells[:count]


def title(axes: Axes, text: str) -> None:
    """Name a panel. The text is shown as it is, dollar signs included."""
    axes.set_title(text, loc="left", y=1.0, fontsize=10, color=INK, parse_math=False)


def label(figure: Figure, x: str, y: str) -> None:
    """Name the axes of one panel, or of all together."""
    if len(figure.axes) == 1:
        figure.axes[0].set_xlabel(x, color=INK)
        figure.axes[0].set_ylabel(y, color=INK)
    else:
        figure.supxlabel(x, fontsize=10, color=INK)
        figure.supylabel(y, fontsize=10, color=INK)


def legend(figure: Figure, cells: Sequence[Axes]) -> None:
    """One legend above the panels, with each name once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in cells)
    entries = {name: handle for found in pairs for handle, name in found}
    inches, room = [0.7 + 0.075 * len(name) for name in entries], figure.get_figwidth()
    columns = len(entries) if sum(inches) <= room else max(1, int(room / max(inches)))
    if entries:
        shown = figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside upper left",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )
        for text in shown.get_texts():
            text.set_parse_math(False)


def percent() -> FuncFormatter:
    """Ticks that show 0.2 as 20%."""
    return FuncFormatter(lambda value, _: f"{round(100 * value, 8):zg}%".replace("-", "−"))


def image_of(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """A figure as the bytes of a `png`, `svg` or `pdf` file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()

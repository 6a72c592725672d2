"""A book's profit and loss in its scenarios."""

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxprice.errors import InputError
from jaxprice.report import style
from jaxprice.workflows import Risk

_MOST_PANELS, _MOST_LINES, _MOST_LABELS = 6, 8, 13


def plot_scenarios(risk: Risk) -> Figure:
    """The whole book's profit and loss by the moves in spot and volatility, for each horizon.

    Args:
        risk: What `jp.risk` returns. Of more than six horizons, six are drawn.

    Returns:
        The figure.

    Example:
        >>> import pandas as pd
        >>> import jaxprice as jp
        >>> from jaxprice import report
        >>> book = pd.DataFrame({"symbol": ["XYZ"], "quantity": [100], "price": [50.0]})
        >>> report.plot_scenarios(jp.risk(book, days=[0, 7])).axes[1].get_title("left")
        'In 7 days'
    """
    if not isinstance(risk, Risk):
        raise InputError(f"risk must be what jp.risk returns, not {type(risk).__name__}.")
    table = risk.scenarios
    horizons = _spread(np.unique(table["days"]), _MOST_PANELS)
    height = 0.75 + 0.3 * min(table["vol_move"].nunique(), _MOST_LABELS)
    figure, cells = style.panels(len(horizons), columns=1, size=(11.5, height))
    norm = CenteredNorm(0.0, 1.15 * np.nanmax(table["pnl"].abs().to_numpy(), initial=1e-9))
    for axes, days in zip(cells, horizons, strict=True):
        grid = table[table["days"] == days].pivot(
            index="vol_move", columns="spot_move", values="pnl"
        )
        axes.imshow(grid, cmap="RdBu", norm=norm, origin="lower", aspect="auto")
        axes.grid(visible=False)
        for axis, moves in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
            ticks = _spread(np.arange(len(moves)), _MOST_LABELS)
            axis.set_ticks(ticks, [signed(moves[tick]) for tick in ticks])
        if max(grid.shape) <= _MOST_LABELS:
            for (row, column), pnl in np.ndenumerate(grid.to_numpy()):
                ink = "white" if abs(pnl) > 0.6 * norm.halfrange else style.INK
                text = _money(pnl, norm.halfrange)
                axes.text(column, row, text, ha="center", va="center", fontsize=9, color=ink)
        style.title(axes, horizon(days))
    style.label(figure, "Move in every spot", "Move in every volatility")
    if max(table["vol_move"].nunique(), table["spot_move"].nunique()) > _MOST_LABELS:
        figure.colorbar(cells[0].images[0], ax=cells, label="Profit and loss")
    return figure


def draw_profiles(risk: Risk) -> Figure:
    """Profit and loss against the spot: the book's by horizon, and that of its main underlyings."""
    table, parts = risk.scenarios, risk.to_frame("underlying", scenarios=True)
    vol_move, first = min(table["vol_move"], key=abs), table["days"].min()
    figure, (whole, apart) = style.panels(2, size=(5.75, 3.4))

    def curves(rows: pd.DataFrame, by: str) -> pd.DataFrame:
        return rows[rows["vol_move"] == vol_move].pivot(index="spot_move", columns=by, values="pnl")

    by_day = curves(table, "days")
    by_day = by_day[_spread(by_day.columns.to_numpy(), _MOST_PANELS)].rename(columns=horizon)
    by_name = curves(
        parts[(parts["days"] == first) & (parts["underlying"] != "cash")], "underlying"
    )
    by_name = by_name[by_name.abs().max().dropna().nlargest(_MOST_LINES).index]
    for axes, lines in ((whole, by_day), (apart, by_name)):
        axes.axhline(0.0, color=style.BAND, linewidth=1)
        drawn = [
            axes.plot(line, color=style.colour(index), marker=style.marker(index), markersize=3)[0]
            for index, (_, line) in enumerate(lines.items())
        ]
        names = [str(name)[:20] for name in lines.columns]
        for text in axes.legend(drawn, names, frameon=False, fontsize=9, ncols=2).get_texts():
            text.set_parse_math(False)
        axes.xaxis.set_major_formatter(style.percent())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:z,.10g}".replace("-", "−")))
    moved = f", with volatilities moved by {signed(vol_move)}" if vol_move else ""
    style.title(whole, f"The whole book{moved}")
    style.title(apart, f"The underlyings that move it most, {horizon(first).lower()}")
    style.label(figure, "Move in the spot", "Profit and loss")
    return figure


def horizon(days: float) -> str:
    """`Today`, or `In 7 days`."""
    return f"In {days:g} day{'s' * bool(days != 1)}" if days else "Today"


def signed(move: float) -> str:
    """A move in percent, with its sign."""
    return f"{round(100 * move, 6):+g}%".replace("-", "−") if move else "0"


def _money(value: float, largest: float) -> str:
    text = f"{value:z,.{2 if largest < 100 else 0}f}" if np.isfinite(value) else ""
    return text.replace("-", "−")


def _spread(values: np.ndarray, most: int) -> np.ndarray:
    """All the values, or some from the first to the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]

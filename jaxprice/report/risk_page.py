"""One self-contained HTML page with a book's totals and scenarios."""

from jaxprice.report import risk_plots
from jaxprice.report.rendering import render
from jaxprice.workflows import Risk
from jaxprice.workflows.positions.columns import REASONS

_MOST_LISTED = 500


def risk_report(risk: Risk) -> str:
    """A page with a book's totals, its scenarios as pictures, its positions and its assumptions.

    The page holds its own images, runs no script and makes no request. Save it as UTF-8.

    Args:
        risk: What `jp.risk` returns.

    Returns:
        The HTML.

    Example:
        >>> import pandas as pd
        >>> import jaxprice as jp
        >>> from jaxprice import report
        >>> book = pd.DataFrame({"symbol": ["XYZ"], "quantity": [100], "price": [50.0]})
        >>> "5,000.00" in report.risk_report(jp.risk(book))
        True
    """
    picture = risk_plots.plot_scenarios(risk)
    table, scenarios = risk.positions, risk.scenarios.dropna(subset="pnl")
    table = table.assign(expiry=table["expiry"].dt.strftime("%Y-%m-%d").fillna(""))
    is_ok = table["status"] == "ok"
    parts = risk.to_frame("underlying", scenarios=True).groupby("underlying")["pnl"].min()
    underlyings = risk.by_underlying.join(parts.rename("worst"), on="underlying")
    worst = scenarios.nsmallest(1, "pnl").to_dict("records")
    warnings = [note for note in risk.notes if note.startswith("Warning: ")]
    return render(
        "risk.html",
        date=risk.date,
        total=risk.total.to_dict("records")[0],
        worst=worst[0] if worst else None,
        unpriced=int(risk.scenarios["left_out"].max()),
        underlyings=underlyings.sort_values("worst").head(_MOST_LISTED).to_dict("records"),
        underlying_count=len(underlyings),
        scenarios=picture,
        profiles=risk_plots.draw_profiles(risk),
        flagged=table[table["early_exercise"]].head(_MOST_LISTED).to_dict("records"),
        left_out=table[~is_ok].head(_MOST_LISTED).to_dict("records"),
        positions=table[is_ok].head(_MOST_LISTED).to_dict("records"),
        reasons=REASONS,
        signed=risk_plots.signed,
        horizon=risk_plots.horizon,
        warnings=[note.removeprefix("Warning: ") for note in warnings],
        assumptions=[note for note in risk.notes if not note.startswith("Warning: ")],
    )

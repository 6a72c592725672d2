"""`jaxprice risk`: the value, Greeks and scenarios of a book of positions."""

from pathlib import Path

from jaxprice.cli.console import emit, progress, say
from jaxprice.cli.flags import FileFlags, PositionFlags, ScenarioFlags
from jaxprice.cli.stages import Stages
from jaxprice.cli.values import by_ticker
from jaxprice.data import TABLE_SUFFIXES, check_output, write_text
from jaxprice.data.notes import count
from jaxprice.errors import InputError
from jaxprice.workflows import Risk, risk
from jaxprice.workflows.positions.results import LEVELS
from jaxprice.workflows.values import choice


def run(
    source: str,
    chains: list[str],
    by: str | None,
    flags: PositionFlags,
    moves: ScenarioFlags,
    file: FileFlags,
    output: Path | None,
    report: Path | None,
) -> None:
    """Print one table, and the totals as a note."""
    inputs = (source, *chains, flags.rate, flags.dividends)
    for path, suffixes in ((output, TABLE_SUFFIXES), (report, (".html", ".htm"))):
        if path is not None:
            check_output(path, inputs=inputs, suffixes=suffixes)
    by = by and choice("--by", by, LEVELS)
    grid = {name: value for name, value in vars(moves).items() if name != "scenarios"}
    if any(grid.values()) and not (moves.scenarios or report):
        raise InputError("--spot-moves, --vol-moves and --days need --scenarios or --report.")
    keyed = {"spot": by_ticker("--spot", flags.spot), "vol": by_ticker("--vol", flags.vol)}
    with Stages() as stages:
        found = risk(
            source,
            chains,
            **vars(flags) | keyed,
            **grid,
            columns=file.columns,
            **file.spelling,
            progress=stages.progress,
            on_note=stages.say,
        )
    with progress("Pricing the scenarios"):
        table = found.to_frame(by, scenarios=moves.scenarios)
    if report is not None:
        from jaxprice.report import risk_report

        with progress("Drawing the report"):
            write_text(risk_report(found), report, inputs=inputs)
        say(f"Wrote {report}.")
    emit(table, output, inputs)
    _summarise(found)


def _summarise(found: Risk) -> None:
    (total,) = found.total.to_dict("records")
    if not total["positions"]:
        raise InputError("No position could be valued.")
    names = ("value", "delta", "gamma", "theta", "vega", "rho")
    figures = ", ".join(f"{name} {total[name]:z,.2f}" for name in names)
    valued = count(total["positions"], "position")
    say(f"Total of {valued}, with {total['left_out']:,} left out: {figures}.")
    say("Theta is per year; vega and rho are per 1.00.")

"""The commands and their flags. Each imports its work only when it runs."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxprice import __version__
from jaxprice.cli import flags, runtime

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

ChainFile = Annotated[
    str,
    Argument(metavar="CHAIN", help="A file of quotes (CSV, xlsx, Parquet, JSON), or - for stdin."),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxprice {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """American option prices, Greeks, implied volatilities and calibrated models.

    Times are in years. Rates and volatilities are decimals (0.05) or percentages (5%).
    """
    runtime.quieten_logs()


@app.command()
@flags.with_groups
def iv(
    source: ChainFile,
    *,
    output: flags.Output = None,
    wide: Annotated[
        bool, Option("--wide", help="Add the spot, the maturity and the file's other columns.")
    ] = False,
    surface: Annotated[
        bool, Option("--surface", help="Fit a surface, and give every live contract its values.")
    ] = False,
    chain: flags.ChainFlags,
    file: flags.FileFlags,
    method: flags.Method = None,
    settings: flags.MethodFlags,
) -> None:
    """Implied volatilities and Greeks for every quote of a chain.

    Example: `jaxprice iv quotes.csv -o vols.csv`
    """
    runtime.start_jax(quick_compiling=True)
    from jaxprice.cli.iv import run

    run(source, chain, file, method, settings, wide, surface, output)


@app.command()
@flags.with_groups
def calibrate(
    source: ChainFile,
    *,
    test: Annotated[
        str | None, Option(metavar="FILE", help="Quotes to score. They inform nothing.")
    ] = None,
    results: flags.ResultFlags,
    fit: flags.FitFlags,
    selection: flags.SelectionFlags,
    chain: flags.ChainFlags,
    file: flags.FileFlags,
    method: flags.Method = None,
    settings: flags.MethodFlags,
) -> None:
    """Fit models to a chain.

    Example: `jaxprice calibrate quotes.csv --model heston --report fit.html --save fit.json`
    """
    runtime.start_jax(quick_compiling=True)
    from jaxprice.cli.calibrate import run

    run(source, test, results, fit, selection, chain, file, method, settings)


@app.command()
@flags.with_groups
def price(
    book: Annotated[
        str | None,
        Argument(metavar="BOOK", help="A table with a column per flag below, or - for stdin."),
    ] = None,
    *,
    output: flags.Output = None,
    greeks: Annotated[bool, Option("--greeks", help="Add greek_delta and so on.")] = False,
    second_order: Annotated[
        bool, Option("--second-order", help="Add the Greeks, with vanna and volga.")
    ] = False,
    terms: flags.ContractFlags,
    method: flags.Method = None,
    settings: flags.MethodFlags,
    file: flags.FileFlags,
) -> None:
    """Price one option from flags, or every row of a book.

    Example: `jaxprice price --type put --spot 100 --strike 100 --maturity 1 --rate 5% --vol 20%`
    """
    runtime.start_jax()
    from jaxprice.cli.price import run

    run(book, terms, method, settings, file, greeks, second_order, output)


@app.command()
@flags.with_groups
def risk(
    source: Annotated[
        str, Argument(metavar="POSITIONS", help="A broker's export of positions, or - for stdin.")
    ],
    *,
    chain: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="Quotes whose surface gives the volatilities. Repeatable."),
    ] = None,
    by: Annotated[
        str | None,
        Option(metavar="LEVEL", help="position, underlying, expiry, account or total."),
    ] = None,
    output: flags.Output = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a page with totals and scenarios.")
    ] = None,
    book: flags.PositionFlags,
    moves: flags.ScenarioFlags,
    file: flags.FileFlags,
) -> None:
    """The value, Greeks and scenarios of a book of positions.

    Example: `jaxprice risk positions.csv --rate 5% --by underlying --report risk.html`
    """
    runtime.start_jax(quick_compiling=True)
    from jaxprice.cli.risk import run

    run(source, chain or [], by, book, moves, file, output, report)


@app.command()
@flags.with_groups
def batch(
    sources: Annotated[
        list[str], Argument(metavar="FILES...", help="Files of quotes, or folders of them.")
    ],
    *,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="Where to write, or to go on.")
    ],
    run_on: flags.WorkerFlags,
    fit: flags.BatchFitFlags,
    selection: flags.SelectionFlags,
    chain: flags.ChainFlags,
    file: flags.FileFlags,
) -> None:
    """Fit every underlying and date of many files, and tabulate their quotes.

    Example: `jaxprice batch quotes/*.csv -o results`
    """
    runtime.start_jax(quick_compiling=True)
    from jaxprice.cli.batch import run

    run(sources, output, run_on, fit, selection, chain, file)


@app.command()
@flags.with_groups
def compare(
    *,
    output: flags.Output = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot error against time: .png, .svg or .pdf.")
    ] = None,
    plot_steps: Annotated[
        Path | None, Option(metavar="FILE", help="Plot error against time steps.")
    ] = None,
    plot_boundaries: Annotated[
        Path | None, Option(metavar="FILE", help="Plot each method's exercise boundary.")
    ] = None,
    terms: flags.ContractFlags,
    method: flags.Methods = None,
    settings: flags.MethodFlags,
) -> None:
    """Price one option by every method that applies, with error and time.

    Example: `jaxprice compare --type put --spot 100 --strike 100 --maturity 1 --rate 5% --vol 20%`
    """
    runtime.start_jax()
    from jaxprice.cli.compare import run

    plots = {"time": plot, "steps": plot_steps, "boundaries": plot_boundaries}
    run(terms, method or [], settings, output, {k: v for k, v in plots.items() if v})


@app.command()
@flags.with_groups
def histvol(
    source: Annotated[str, Argument(metavar="FILE", help="Dated prices, or - for stdin.")],
    *,
    history: flags.HistoryFlags,
    output: flags.Output = None,
    file: flags.FileFlags,
) -> None:
    """The annualised volatility of a price history.

    Example: `jaxprice histvol prices.csv --window 60`
    """
    from jaxprice.cli.histvol import run

    run(source, history, file, output)

"""The groups of flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxprice.cli.values import assignments
from jaxprice.errors import InputError

Text = str | None
Texts = list[str] | None
Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FILE", help="Write the table to .csv, .json or .parquet."),
]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show each dataclass among a command's parameters to Typer as the flags that it holds."""
    signature, groups, flat = inspect.signature(command), {}, []
    for name, parameter in signature.parameters.items():
        if isinstance(group := parameter.annotation, type) and dataclasses.is_dataclass(group):
            groups[name] = group
            flat += inspect.signature(group).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        built = {
            name: group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )
            for name, group in groups.items()
        }
        command(**values, **built)

    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    gathered.__dict__["__signature__"] = signature.replace(parameters=flat)
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered


def in_panel(title: str) -> Callable[..., Any]:
    """A maker of flags that `--help` lists under one title."""

    def flag(metavar: str | None, text: str, *names: str, **extra: Any) -> Any:
        return Option(*names, metavar=metavar, help=text, rich_help_panel=title, **extra)

    return flag


_file, _chain, _method = in_panel("File format"), in_panel("Chain"), in_panel("Method")
_option, _market, _model = in_panel("Option"), in_panel("Market"), in_panel("Model")


@dataclasses.dataclass(frozen=True)
class FileFlags:
    """How a file is spelt, where it does not show."""

    column: Annotated[
        Texts, _file("MEANING=NAME", "Say what a column holds, as in strike=K. Repeatable.")
    ] = None
    dayfirst: Annotated[
        bool | None, _file(None, "The order in dates like 03/04/2025.", "--dayfirst/--monthfirst")
    ] = None
    decimal: Annotated[Text, _file("MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[Text, _file("NAME", "The text encoding, such as cp1252.")] = None
    sheet: Annotated[Text, _file("NAME", "The worksheet of an xlsx file.")] = None

    @property
    def columns(self) -> dict[str, str]:
        return assignments("--column", self.column, "strike=K")

    @property
    def spelling(self) -> dict[str, Any]:
        """The keywords that every reader takes."""
        return {name: value for name, value in vars(self).items() if name != "column"}


@dataclasses.dataclass(frozen=True)
class ChainFlags:
    """The keywords of `read_chain`: what a file of quotes lacks, or which part of it to read."""

    underlying: Annotated[Text, _chain("TICKER", "Keep this underlying, or name it.")] = None
    date: Annotated[Text, _chain("DATE", "Keep this quote date, or supply it.", "--date")] = None
    expiry: Annotated[Text, _chain("DATE", "Keep this expiry, or supply it.")] = None
    exercise: Annotated[Text, _chain("STYLE", "american or european.")] = None
    day_count: Annotated[str, _chain("NAME", "act/365 or trading/252.")] = "act/365"
    calendar: Annotated[Text, _chain("CODE", "The exchange's calendar, such as XNYS.")] = None
    spot: Annotated[Text, _market("PRICE", "The spot; else from the file or by parity.")] = None
    rate: Annotated[
        Text, _market("RATE|FILE", "0.05, 5%, a curve or a Treasury download; else implied.")
    ] = None
    dividend_yield: Annotated[Text, _market("RATE", "A continuous yield or borrow cost.")] = None
    dividends: Annotated[
        Text, _market("FILE", "A schedule or a history of dividends, or none; else implied.")
    ] = None


@dataclasses.dataclass(frozen=True)
class MethodFlags:
    """The settings of a pricing method."""

    steps: Annotated[int | None, _method("N", "Time steps of a tree, grid or simulation.")] = None
    paths: Annotated[int | None, _method("N", "Paths of a simulation.")] = None
    setting: Annotated[
        Texts, _method("NAME=VALUE", "Any other setting, as in scheme=implicit. Repeatable.")
    ] = None
    seed: Annotated[
        int | None, _method("N", "The seed of a simulation; 0 by default.", min=0, max=2**63 - 1)
    ] = None


METHOD_NAMES = (
    "closed_form, integral_equation, fourier, finite_difference, binomial, barone_adesi_whaley, "
    "ju_zhong, bjerksund_stensland or monte_carlo."
)
MODEL_NAMES = "black_scholes, merton, fmls, heston or bates"
Method = Annotated[Text, _method("NAME", f"{METHOD_NAMES} By default, the best that applies.")]
Methods = Annotated[Texts, _method("NAME", f"{METHOD_NAMES} Repeatable; by default, all.")]


@dataclasses.dataclass(frozen=True)
class ContractFlags:
    """One option with its market and model. The names are those of a book's columns."""

    type: Annotated[Text, _option("call|put", "Which of the two.")] = None
    exercise: Annotated[Text, _option("STYLE", "american (default), european or bermudan.")] = None
    strike: Annotated[Text, _option("PRICE", "The strike, or average for an Asian.")] = None
    maturity: Annotated[Text, _option("YEARS", "The time to expiry.")] = None
    days: Annotated[Text, _option("N", "The same in calendar days.")] = None
    expiry: Annotated[Text, _option("DATE", "The expiry, counted from --date.")] = None
    contract: Annotated[
        Text, _option("SYMBOL", "The type, strike and expiry, as in AAPL250321C00150000.")
    ] = None
    exercise_dates: Annotated[
        Text, _option("N|TIMES", "Bermudan: how many even dates, or years as in '0.5;1'.")
    ] = None
    average: Annotated[Text, _option("KIND", "Asian: arithmetic (default) or geometric.")] = None
    fixings: Annotated[
        Text, _option("N|TIMES", "Asian: how many even fixings, or years as in '0.5;1'.")
    ] = None
    first_fixing: Annotated[Text, _option("YEARS", "Asian: the first of the even fixings.")] = None
    spot: Annotated[Text, _market("PRICE", "The underlying's price.")] = None
    rate: Annotated[Text, _market("RATE|FILE", "0.05, 5%, a curve or a Treasury download.")] = None
    dividend_yield: Annotated[Text, _market("RATE", "A continuous yield or borrow cost.")] = None
    dividends: Annotated[
        Text, _market("LIST|FILE", "Cash dividends as YEARS:AMOUNT, as in '0.25:1;0.75:1'.")
    ] = None
    proportional_dividends: Annotated[
        Text, _market("LIST", "Dividends as YEARS:FRACTION, as in '0.4:0.03'.")
    ] = None
    date: Annotated[
        Text, _market("DATE", "Today, for expiries and for files of rates or dividends.", "--date")
    ] = None
    model: Annotated[Text, _model("NAME", f"{MODEL_NAMES}; else the parameters say.")] = None
    fit: Annotated[
        Path | None, _model("FILE.json", "The model and market from calibrate --save.")
    ] = None
    vol: Annotated[Text, _model("X", "The diffusion's volatility: 0.2 or 20%.")] = None
    jump_rate: Annotated[Text, _model("X", "Merton, Bates: jumps per year.")] = None
    jump_mean: Annotated[Text, _model("X", "Merton, Bates: the mean log jump.")] = None
    jump_vol: Annotated[Text, _model("X", "Merton, Bates: its standard deviation.")] = None
    scale: Annotated[Text, _model("X", "FMLS: the scale of the stable part.")] = None
    alpha: Annotated[Text, _model("X", "FMLS: the tail index, above 1 and at most 2.")] = None
    v0: Annotated[Text, _model("X", "Heston, Bates: today's variance.")] = None
    kappa: Annotated[Text, _model("X", "Heston, Bates: the speed of mean reversion.")] = None
    theta: Annotated[Text, _model("X", "Heston, Bates: the long-run variance.")] = None
    xi: Annotated[Text, _model("X", "Heston, Bates: the volatility of the variance.")] = None
    rho: Annotated[Text, _model("X", "Heston, Bates: its correlation with the spot.")] = None

    def require_an_option(self) -> None:
        """Refuse a command that has neither a book nor any of these flags."""
        if all(value is None for value in vars(self).values()):
            raise InputError(
                "Describe an option, as in: --type put --spot 100 --strike 100 --maturity 1 "
                "--rate 5% --vol 20%"
            )


_fit, _quotes = in_panel("Fit"), in_panel("Quotes to use")


@dataclasses.dataclass(frozen=True)
class FitFlags:
    """What `calibrate` fits, and how."""

    model: Annotated[
        Texts,
        _fit("NAME", f"{MODEL_NAMES}, all, or surface. Repeatable; heston by default."),
    ] = None
    loss: Annotated[
        Text, _fit("NAME", "The error to shrink: price (default), absolute, vol, spread, outside.")
    ] = None
    robust: Annotated[bool, _fit(None, "Keep stale quotes from moving the fit.", "--robust")] = (
        False
    )
    per_expiry: Annotated[bool, _fit(None, "Fit each expiry apart.", "--per-expiry")] = False
    fixed: Annotated[Texts, _fit("NAME=X", "Hold a parameter, as in rho=-0.7. Repeatable.")] = None
    bounds: Annotated[
        Texts, _fit("NAME=LOW:HIGH", "Limit a parameter, as in kappa=0.1:5. Repeatable.")
    ] = None
    feller: Annotated[bool, _fit(None, "Require 2 kappa theta >= xi^2.", "--feller")] = False
    warm_start: Annotated[Path | None, _fit("FILE.json", "Start from a saved fit.")] = None
    starts: Annotated[int | None, _fit("N", "How many start points to search from.")] = None
    max_steps: Annotated[int | None, _fit("N", "The most steps of each search.")] = None
    tolerance: Annotated[float | None, _fit("X", "Where a search stops.")] = None
    optimizer: Annotated[Text, _fit("NAME", "levenberg_marquardt (default), adam or lbfgs.")] = None


@dataclasses.dataclass(frozen=True)
class SelectionFlags:
    """Which quotes to fit and to score."""

    out_of_the_money: Annotated[
        bool, _quotes(None, "Only calls above the spot and puts below it.", "--out-of-the-money")
    ] = False
    min_days: Annotated[
        float | None, _quotes("N", "Only with this many calendar days to expiry or more.", min=0)
    ] = None
    max_moneyness: Annotated[
        float | None, _quotes("X", "Only where |ln(strike/spot)| < X sqrt(years).", min=0)
    ] = None


@dataclasses.dataclass(frozen=True)
class ResultFlags:
    """Where `calibrate` puts its results."""

    output: Output = None
    json: Annotated[bool, Option("--json", help="Print everything as JSON.")] = False
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a page that shows the fit.")
    ] = None
    save: Annotated[
        Path | None, Option(metavar="FILE.json", help="Save the fit, or the best of several.")
    ] = None


@dataclasses.dataclass(frozen=True)
class HistoryFlags:
    """The keywords of `historical_vol_table`."""

    window: Annotated[
        int | None, Option(metavar="N", help="How many of the latest returns; by default all.")
    ] = None
    date: Annotated[
        Text, Option("--date", metavar="DATE", help="The last close; by default the latest.")
    ] = None
    estimator: Annotated[
        Texts,
        Option(
            metavar="NAME",
            help="close_to_close (default), ewma, parkinson, garman_klass, yang_zhang or all. "
            "Repeatable.",
        ),
    ] = None
    decay: Annotated[Text, Option(metavar="X", help="The ewma's decay; 0.94 by default.")] = None
    periods_per_year: Annotated[
        float | None, Option(metavar="N", help="252 by default, or 52 or 12 by the dates.")
    ] = None
    underlying: Annotated[Text, Option(metavar="TICKER", help="Which one, of several.")] = None


_book, _moves = in_panel("Positions"), in_panel("Scenarios")


@dataclasses.dataclass(frozen=True)
class PositionFlags:
    """The keywords of `risk`: what a statement of positions lacks."""

    date: Annotated[Text, _book("DATE", "Today; else from the file or a chain.", "--date")] = None
    multiplier: Annotated[Text, _book("N", "Where the file shows none; 100 by default.")] = None
    exercise: Annotated[Text, _book("STYLE", "american or european.")] = None
    calendar: Annotated[Text, _book("CODE", "The exchange's calendar, such as XNYS.")] = None
    spot: Annotated[
        Texts, _market("TICKER=PRICE", "A spot; else from the file or a chain. Repeatable.")
    ] = None
    vol: Annotated[
        Texts, _market("X|TICKER=X", "For options with no chain and no mark. Repeatable.")
    ] = None
    rate: Annotated[
        Text,
        _market("RATE|FILE", "0.05, 5%, a curve or a Treasury download; else a chain's, or 0."),
    ] = None
    dividend_yield: Annotated[Text, _market("RATE", "A continuous yield or borrow cost.")] = None
    dividends: Annotated[
        Text, _market("FILE", "Schedules or histories by ticker; else a chain's, or none.")
    ] = None


@dataclasses.dataclass(frozen=True)
class ScenarioFlags:
    """The grid of `risk`."""

    scenarios: Annotated[
        bool, _moves(None, "Print the profit and loss in each scenario.", "--scenarios")
    ] = False
    spot_moves: Annotated[Text, _moves("LIST", "As in -10%,0,10%; by default to 20%.")] = None
    vol_moves: Annotated[Text, _moves("LIST", "Added to each volatility, as in -5%,0,5%.")] = None
    days: Annotated[Text, _moves("LIST", "The days that pass; 0,1,7 by default.")] = None


_workers = in_panel("Workers")


@dataclasses.dataclass(frozen=True)
class WorkerFlags:
    """Where `batch` runs."""

    workers: Annotated[
        int | None, _workers("N", "Local processes; by default one for each core.", min=1)
    ] = None
    scheduler: Annotated[
        Text, _workers("ADDRESS", "A Dask scheduler to use instead, as in tcp://host:8786.")
    ] = None


@dataclasses.dataclass(frozen=True)
class BatchFitFlags:
    """What `batch` fits to each chain."""

    model: Annotated[str, _fit("NAME", f"surface, {MODEL_NAMES}.")] = "surface"
    loss: Annotated[
        Text, _fit("NAME", "The error to shrink: price (default), absolute, vol, spread, outside.")
    ] = None
    robust: Annotated[bool, _fit(None, "Keep stale quotes from moving the fit.", "--robust")] = (
        False
    )
    per_expiry: Annotated[bool, _fit(None, "Fit each expiry apart.", "--per-expiry")] = False

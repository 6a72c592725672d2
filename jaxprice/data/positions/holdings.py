"""Which lines of a statement are positions: their type, underlying, sign, multiplier and mark."""

import re

import numpy as np
import pandas as pd

from jaxprice.data.cells.numbers import contains, matches, replaced
from jaxprice.data.chains.exchanges import (
    ALWAYS_OPEN,
    INDEX_CALENDARS,
    NEW_YORK,
    is_future,
    ticker,
)
from jaxprice.data.chains.series import standard_root
from jaxprice.data.notes import Notes, count, listing
from jaxprice.data.positions.vocabulary import CASH

_TICKER = r"[$^./]?[A-Z0-9][A-Z0-9./&=-]{0,9}(?: [A-Z]{1,2})?(?: (?i:equity|index))?"
_ISIN, _CUSIP = r"[A-Z]{2}[A-Z0-9]{9}\d", r"\d{3}[A-Z0-9]{5}\d"
_LIKE_AN_OPTION = (
    r"(?i)[a-z].*\d{5}|\d.*\b(?:call|put|[cp])\b|\b(?:call|put)\b.*\d|\d[cp]\b|\b[cp]\d\d"
)
_BOND_OR_SWAP = (
    r"PERPETUAL|\d ?%.*\d\d[-/]\d\d|(?i:\b(?:t-?bill|treas\w* (?:bill|note|bond)s?\b.*\d\d))"
)
_LEGAL_FORM = r"(?:(?:INC|CORP\w*|CO|LTD|PLC|AG|SE|SA|NV|COM\w*|STOCK|SHARES|ORD|ETF)\.? ?)+"
# Headings such as "Short positions" or "Stock options", which name no underlying.
_GROUP = (
    r"(?i)(?:(?:long|short|open|and|stocks?|equit\w+|index|options?|positions?|calls?|puts?|etfs?"
    r"|funds?|futures|shares|none)\W*)+"
)
_MULTIPLIERS = np.array([1, 2, 5, 10, 20, 25, 50, 100, 250, 500, 1000, 5000, 10_000])
# Half a cent, by which a printed price or value may have been rounded.
_ROUNDING = 0.00501


def underlying_key(name: str) -> str:
    """What the spellings of one underlying share: `BRK.B`, `BRK/B` and `US.BRKB` are BRKB."""
    bare = re.sub(r"^US\.|:[A-Z]{4}$| U[SNWQ]$|\.(?:US|O|OQ|N)$", "", name.upper())
    return ticker(bare) if re.fullmatch(rf"(?:I:|_)?{_TICKER}", bare) and bare[0] != "/" else bare


def classified(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """The rows with a `type` and an `underlying`, and whether each `is_held` or only a heading."""
    totals = rows["is_total"] & (rows["kind"] == 0)
    for skipped, what in ((totals, "totals"), (rows["is_lot"], "tax lots, which others sum up")):
        if len(lines := rows["line"][skipped]):
            notes.add(f"Skipped {count(len(lines), 'line')} of {what}: {listing(lines)}.")
    rows = rows[~totals & ~rows["is_lot"]].reset_index(drop=True)

    name = rows["currency"]
    for column in ("description", "underlying", "contract", "symbol"):
        name = rows[column].where(rows[column] != "", name)
    name = name.where((name != "") | rows["has_quantity"], rows["first_cell"])
    named = name.where(rows["kind"] == 0, "")
    kind = np.where(rows["stated_kind"] != 0, rows["stated_kind"], rows["kind"])
    has_terms = rows["has_strike"] | (rows["stated_expiry"] != "")
    has_terms |= (rows["days"] > 0) | (rows["years"] > 0)
    # Without a strike or an expiry, a lone C may mean cash or common stock.
    is_option = (rows["kind"] != 0) | ((kind != 0) & has_terms) | rows["has_strike"]
    is_option |= rows["asset"] == "option"

    unit_price = rows["price"].fillna((rows["value"] / rows["quantity"]).abs())
    at_par = unit_price.isna() | np.isclose(unit_price, 1.0, atol=1e-3)
    is_cash = contains(named, CASH) | contains(rows["description"].where(~is_option, ""), CASH)
    is_cash |= (rows["asset"] == "cash") & (
        unit_price.notna() | ~rows["has_quantity"] | (name == "")
    )
    is_cash &= ~is_option & (at_par | ~rows["has_quantity"])
    amount = rows["value"].fillna(rows["quantity"]).fillna(rows["lone_number"])
    is_cash &= amount.notna()

    is_known = (rows["asset"] == "stock") | matches(named, _ISIN)
    is_other = (rows["asset"] == "other") | (matches(named, _CUSIP) & ~is_known)
    is_other |= (
        contains(named, _BOND_OR_SWAP) | contains(rows["description"], _BOND_OR_SWAP)
    ) & ~is_known
    futures = [x for x in named.unique().tolist() if is_future(x) and ticker(x) != "VIX"]
    is_futures = (rows["asset"] == "future") | (named.isin(futures) & ~is_known)
    is_option |= ~(is_cash | is_other | is_known | is_futures) & (
        contains(named, _LIKE_AN_OPTION) | has_terms | (kind != 0)
    )
    is_option &= ~((rows["asset"] == "other") & (rows["kind"] == 0))
    types = np.select(
        [is_option & (kind > 0), is_option & (kind < 0), is_option, is_cash, is_other, is_futures],
        ["call", "put", "option", "cash", "other", "future"],
        "stock",
    )

    is_held = rows["has_quantity"] & ~rows["is_money"]
    # A line with no quantity is a heading, unless it has all else that a position has.
    is_held |= is_option & (kind != 0) & ((rows["kind"] != 0) | has_terms)
    is_held |= rows["price"].notna() & (rows["value"].abs() > 0)
    is_held &= (name != "") | is_option | rows["price"].notna()
    is_held &= (
        np.isfinite(rows["quantity"])
        | (name != rows["first_cell"])
        | is_option
        | matches(name, _TICKER)
    )
    rows = rows.assign(name=name, type=types, is_option=is_option)
    rows["is_held"] = (is_held | is_cash) & ~rows["only_prices"]
    rows["quantity"] = rows["quantity"].mask(is_cash, amount)
    return _with_underlyings(rows, notes)


def _with_underlyings(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """By the row's own column, its symbol's root, its ticker, or else the ticker above it."""
    is_option, name = rows["is_option"], rows["name"]
    described = is_option & (rows["kind"] != 0)
    own = rows["symbol"].where(rows["symbol"] != rows["named_by"].where(described, ""), "")
    own = own.where(~is_option | (matches(own, _TICKER) & ~matches(own, _CUSIP)) | ~described, "")
    stated = rows["underlying"].where(~described | (rows["underlying"] != rows["named_by"]), "")
    roots = rows["root"].where(described, "")
    is_listed = (rows["calendar"] == NEW_YORK) | (rows["named_expiry"] != "")
    standard = roots.map({root: standard_root(root) for root in roots.unique().tolist()})
    standard = standard.where(is_listed & (rows["asset"] != "future"), roots).astype("str")
    found = stated
    for other in (
        standard.where(rows["calendar"] != "", ""),
        own,
        standard,
        name.where(~is_option, ""),
    ):
        found = found.where(found != "", other)

    beside_a_name = rf"^({_TICKER})(?: ?\(.+\)| [-–] .+)$|^.+ \(({_TICKER})\)$"
    found = found.mask(~is_option, replaced(found, beside_a_name, r"\1\2"))
    unread = is_option & (found == "") & (rows["type"] == "option")
    found = found.mask(unread, replaced(name, r"^\W*([A-Z]{1,6})(?:[\d\W].*)?$", r"\1"))
    rows, found = _under_headings(rows, found, notes)
    found = _by_company(rows, found, is_option & (found == roots))

    spellings: dict[str, str] = {}
    names = pd.concat([found[~is_option], found[is_option]]).unique().tolist()
    keys = {name: underlying_key(name) for name in names}
    for spelling, key in keys.items():
        plain = key in INDEX_CALENDARS or re.search(r"(?i) equity$|^US\.|:[a-z]{4}$", spelling)
        spellings.setdefault(key, key if plain or spelling.isalnum() else spelling)
    found = found.map({name: spellings[key] for name, key in keys.items()}).astype("str")
    # Asked for by name, as a stock of its own, a root with a digit is no adjusted contract.
    is_marked = (standard != roots) & (found != roots)
    return rows.assign(underlying=found.mask(rows["type"] == "cash", "cash"), is_marked=is_marked)


def _under_headings(
    rows: pd.DataFrame, names: pd.Series, notes: Notes
) -> tuple[pd.DataFrame, pd.Series]:
    """thinkorswim heads each underlying with its ticker. The company and the options follow."""
    is_option, above = rows["is_option"], rows.shift()
    is_named = (names != "") & (rows["type"] != "cash")
    is_named &= rows["is_held"] | ~(matches(names, _GROUP) | contains(names, CASH))
    is_ticker = is_named & ~is_option & matches(names, _TICKER)
    is_company = is_named & ~is_option & ~is_ticker & is_ticker.shift(fill_value=False)
    is_company &= (rows["description"] == "") & (above["table_title"] == rows["table_title"])
    # Where shares are held, the heading shows them too.
    is_repeat = (above["quantity"] == rows["quantity"]) & (above["price"] == rows["price"])
    is_company &= ~above["is_held"].astype(bool) | is_repeat
    rows["is_held"] &= ~is_company.shift(-1, fill_value=False)
    rows["type"] = rows["type"].mask(is_company, above["type"])
    inherits = is_company | (is_option & (names == ""))
    names = names.mask(inherits, names.where(is_named & ~is_company).ffill().fillna(""))
    if (inherits & is_option & (names != "")).any():
        notes.add("An option that names no underlying is on the ticker above it.")
    return rows, names


def _by_company(rows: pd.DataFrame, names: pd.Series, is_described: pd.Series) -> pd.Series:
    """Join `CALL APPLE INC $150` to the row of AAPL, and a row of `XYZ CORP` to options on XYZ."""
    is_stock = rows["type"] == "stock"
    stocks, roots = set(names[is_stock].tolist()), set(names[rows["is_option"]].tolist())
    tickers = dict(zip(rows["description"][is_stock].str.upper(), names[is_stock], strict=True))
    for words in set(names[is_described].tolist()) - stocks - {""}:
        fits = {x for company, x in tickers.items() if f"{company} ".startswith(f"{words} ")}
        fits = fits or {words.split()[0]} & stocks
        if len(fits) == 1 and (" " in words or len(words) > 4):
            names = names.mask(is_described & (names == words), fits.pop())
    for company in stocks - roots:
        first, _, rest = company.upper().partition(" ")
        if first in roots - stocks and re.fullmatch(_LEGAL_FORM, rest):
            names = names.mask(is_stock & (names == company), first)
    return names


def signed_quantities(rows: pd.DataFrame, notes: Notes) -> pd.Series:
    """Negative for a short position, and NaN where the sign and the side disagree."""
    quantity, side = rows["quantity"], rows["side"].where(rows["type"] != "cash", 0)
    securities = rows["is_held"] & (rows["type"] != "cash")
    if not (quantity[securities] < 0).any():
        headed = rows["name"].where(~rows["is_held"] & rows["price"].isna(), "")
        for text in (headed, rows["table_title"]):
            words = r"(?i)^(?:{0})(?: (?:open )?(?:positions?|options?|calls?|puts?|stocks?))?:?$"
            signs = contains(text, words.format("long")) - 1.0 * contains(
                text, words.format("short|written")
            )
            signs = (
                pd.Series(signs).replace(0, np.nan).groupby(rows["table_title"]).ffill().fillna(0)
            )
            side = side.mask((side == 0) & securities, signs)
        owed = securities & (side == 0) & (rows["value"] < 0) & (quantity > 0)
        if (owed := owed & (rows["type"] != "future")).any():
            notes.warn(
                f"No quantity is negative, so {count(owed.sum(), 'position')} with a negative "
                "value count as short. Name a column of sides with columns={'side': 'NAME'}."
            )
        side = side.mask(owed, -1)
        quantity = quantity.mask(rows["unknown_side"] & (side == 0) & securities)
    return quantity.mask(side < 0, -quantity.abs()).mask((side > 0) & (quantity < 0))


def multipliers_and_marks(
    rows: pd.DataFrame, default: float | None, notes: Notes
) -> tuple[pd.Series, pd.Series]:
    """The units of the underlying in one contract, and the price of one unit."""
    is_option, price, size = rows["is_option"], rows["price"], rows["quantity"].abs()
    is_contract = is_option | (rows["type"] == "future")
    stated = (
        rows["stated_multiplier"].where(rows["stated_multiplier"] > 0).fillna(rows["multiplier"])
    )
    stated = stated.mask(stated.isna() & rows["is_marked"] & rows["root"].str.endswith("7"), 10.0)
    per_contract = (rows["value"].abs() / size).where((size > 0) & (rows["value"] != 0))

    # The value over the price is the multiplier, as far as the rounding of both allows.
    near = np.abs(np.log((per_contract / price).to_numpy()[:, None] / _MULTIPLIERS))
    shown = pd.Series(_MULTIPLIERS[np.nan_to_num(near, nan=9).argmin(axis=1)], rows.index, float)
    slack = _ROUNDING * (1 + 1 / (size * shown))
    shown = shown.where(((per_contract / shown - price).abs() <= slack) & (price > 10 * slack))
    # A last trade can be half the mark by chance, but hardly a tenth of it to the cent.
    shown = shown.where(is_option & ((shown < 20) | (shown > 500) | (price > 1)))
    if (
        (ones := (shown == 1) & (stated != 1)) & (price > 0.25 * rows["strike"])
    ).sum() > ones.sum() / 2:
        notes.warn("The options' prices are per contract, to judge by the values and the strikes.")
        price, shown = price.mask(ones, price / stated.fillna(default or 100.0)), shown.mask(ones)

    homes = rows["underlying"].map(
        {
            x: "future" if is_future(x) and x != "VIX" else INDEX_CALENDARS.get(x, NEW_YORK)
            for x in rows["underlying"].unique().tolist()
        }
    )
    homes = homes.mask(rows["calendar"] != "", rows["calendar"].where(homes != "future", homes))
    # In India and on coins, quantities count units of the underlying.
    usual = homes.map({NEW_YORK: 100.0, "XSTO": 100.0, "XBOM": 1.0, ALWAYS_OPEN: 1.0})
    usual = (
        usual.astype(float).where(is_option) if default is None else pd.Series(default, rows.index)
    )
    multiplier = stated.fillna(shown).fillna(usual).where(is_contract, 1.0)
    held = rows["is_held"] & is_option & stated.isna()
    if (odd := held & shown.notna() & (shown != usual)).any():
        notes.warn(
            f"By their values, the options on these lines have a multiplier of "
            f"{listing(f'{x:g}' for x in shown[odd].unique())}: {listing(rows['line'][odd])}."
        )
    if default is None and (assumed := held & shown.isna() & usual.notna()).any():
        sizes = listing(f"{x:g}" for x in usual[assumed].unique())
        notes.add(f"Where the file has no multiplier it is {sizes}; multiplier= sets another.")

    # A value has more digits than a price that is printed in cents.
    exact = (per_contract / multiplier).where(rows["type"] != "future")
    is_finer = ((exact - price).abs() <= _ROUNDING) & (size * multiplier > 1)
    is_finer &= (100 * price - (100 * price).round()).abs() < 1e-9
    mark = price.mask(is_finer | price.isna(), exact)
    apart = rows["is_held"] & ~rows["type"].isin(["cash", "other"]) & ((exact - mark).abs() > 0.05)
    if (apart := apart & ~(exact / mark).between(2 / 3, 1.5)).any():
        notes.warn(
            "The file's value is far from the quantity times the multiplier times the price on "
            f"these lines: {listing(rows['line'][apart])}. Check multiplier= and columns=."
        )
    return multiplier, mark.mask(rows["type"] == "cash", 1.0)

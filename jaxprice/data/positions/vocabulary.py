"""What a statement's columns are called, and the words for a side and for a kind of asset."""

import re

from jaxprice.data.cells.headers import Vocabulary, squash
from jaxprice.data.chains.vocabulary import CHAIN

# A chain has these too, under the same names.
_AS_IN_A_CHAIN = {
    **{name: name for name in ("strike", "expiry", "days", "years", "spot", "bid", "ask", "last")},
    **{name: name for name in ("underlying", "contract", "type", "exercise", "multiplier")},
    **{"mid": "mark", "vendor_iv": "vol", "volatility": "vol", "root": "underlying"},
}
POSITIONS = Vocabulary(
    dict.fromkeys(_AS_IN_A_CHAIN.values(), "")
    | {
        "contract": "optioncode optionsymbol optioncontract optiondescription series leg",
        "symbol": """ticker tickersymbol sym instrument financialinstrument tradingsymbol security
            securitysymbol instrumentsymbol symbolcusip stocksymbol stock product produkt asset
            holding stockcode code scrip wertpapier titre valeur titolo 代码 证券代码 銘柄""",
        "description": """securitydescription contractdescription instrumentdescription name
            securityname instrumentname investmentname investment productname details desc
            bezeichnung beschreibung libellé descripción descrizione omschrijving 名称 銘柄名""",
        "underlying": "und underlyingname underlyinginstrument underlyingsecurity",
        "quantity": """qty position pos netposition netpos netqty netquantity signedquantity
            positionsize positionqty positionquantity quantityheld qtyheld openquantity openqty
            currentquantity contracts numberofcontracts noofcontracts numcontracts ofcontracts lots
            shares numberofshares sharesheld units size holdings held anzahl stück stückzahl menge
            bestand kontrakte quantité qté cantidad quantità quantidade aantal antal 数量 持仓数量
            持有数量 持仓 保有数量""",
        "long": "longquantity longqty quantitylong qtylong longposition longcontracts",
        "short": "shortquantity shortqty quantityshort qtyshort shortposition shortcontracts",
        "amount": "balance cashbalance nominal betrag saldo",
        "side": """longshort shortlong ls buysell bs direction quantitydirection positionside
            positiontype positiondirection action buyorsell longorshort richtung seite kaufverkauf
            sens achatvente 方向 买卖""",
        "asset": """assetclass assettype assetcategory securitytype sectype instrumenttype
            producttype category class investmenttype gattung""",
        "multiplier": """mult multiple pricemultiplier lotsize pointvalue contractunit
            multiplikator kontraktgröße multiplicateur multiplicador 合约乘数""",
        "mark": "markprice marketprice mktprice mktpx currentmark optionmark",
        "last": """lastprice currentprice price shareprice unitprice closeprice closingprice
            pxlast aktuellerkurs koers slotkoers 现价 市价""",
        "value": """marketvalue mktval mktvalue marketval currentvalue positionvalue markvalue
            totalvalue netliq netliquidity mv marktwert kurswert wert valorisation valor
            controvalore waarde 市值 市值金额 評価額""",
        "spot": "indexprice undlast undlprice undlpx underlyingmarketprice underlyingmarkprice",
        "vol": "volatility",
        "date": """asofdate asof reportdate valuationdate quotedate positiondate statementdate
            businessdate snapshotdate pricedate cobdate stichtag bewertungsdatum""",
        "some_date": "datum timestamp datetime fecha 日期",
        "currency": "ccy curr currencyprimary währung devise divisa valuta 币种",
        "account": "accountnumber accountid accountname acct clientaccountid portfolio konto depot",
        "detail": "datadiscriminator levelofdetail",
    },
    decoration="option opt current usd eur gbp",
)
NAMES = ("contract", "symbol", "underlying", "description")
QUANTITIES = ("quantity", "long", "short")
# What was paid, or how a price has moved, is no price.
_HISTORY = re.compile(r"%|cost|avg|average|chg|chng|change|gain|paid|prev|prior")
# Two of these in a header mark a list of trades or orders.
TRADES = Vocabulary(
    {
        "time": "tradedate exectime timeplaced activitydate rundate transactiondate datetime",
        "settlement": "settlementdate settledate processdate",
        "kind": "transactiontype transcode transaction ordertype poseffect action activity",
        "cash": "proceeds principalamount netamount netprice",
        "fee": "commission commissions commfee fees commissionsandfees feescomm",
    }
)

LONG = r"l|b|\+1?|1|long|buy|bought|bot|bto|buy to open|kauf|achat|compra|多|买入?"
SHORT = r"s|-1?|short|sht|sell|sold|sld|sto|ss|sell (?:to open|short)|short sale|writ(?:e|ten)"
SHORT += r"|verkauf|vente|venta|空|卖出?"
# The first that a cell holds is its class: an "Equity Option" is an option.
ASSETS = {
    "option": r"option|\b(?:opt|fop|optn)\b",
    "other": r"bond|fixed.income|warrant|treasur|\b(?:cds?|war|bills?|notes?|cfds?|swaps?)\b",
    "cash": r"cash|money.market|currenc|forex",
    "future": r"future|\bfut\b",
    "stock": r"stock|equit|share|fund|index|aktie|\b(?:stk|etfs?|etn|adr|reit|ind)\b",
}
CASH = (
    r"(?i)^(?!.*(?:power|available|withdraw))(?:.*(?:\bcash\b|money m(?:ar)?ke?t|sweep|\*\*$"
    r"|pending activity|(?:margin|debit|credit) balance|core position|guthaben|liquidit|现金)"
    r"|(?:usd|eur|gbp|chf|jpy|cad|aud|hkd|sek|nok|dkk|inr|us dollars?|[a-z]{3}xx)$)"
)


def meaning_of(name: str) -> tuple[str, int] | None:
    """The meaning of a column's name and its rank, where lower is surer."""
    if squash(name) == "date":  # It may be the day of the statement, or that of each trade.
        return "some_date", 0
    own, shared = POSITIONS.look_up(name), CHAIN.look_up(name)
    if shared and shared[0] in _AS_IN_A_CHAIN and (not own or own[1] >= 100 > shared[1]):
        own = _AS_IN_A_CHAIN[shared[0]], 50 + shared[1]
    if own and own[0] != "vol" and _HISTORY.search(name.lower()):
        return None
    return own

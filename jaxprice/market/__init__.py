"""The spot, and what it costs to carry: rates, yields and dividends."""

from jaxprice.market.dividends import CashDividends, DividendSchedule, ProportionalDividends
from jaxprice.market.market import Market
from jaxprice.market.rates import CIR, Curve

__all__ = ["CIR", "CashDividends", "Curve", "DividendSchedule", "Market", "ProportionalDividends"]

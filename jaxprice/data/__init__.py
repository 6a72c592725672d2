"""Files in, arrays out: option chains, price histories, rates and dividends.

Names load on first use, so reading a history or writing a table never imports JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxprice.data.chains.chain import Chain, read_chain, read_chains
    from jaxprice.data.dividends import read_dividends
    from jaxprice.data.history import read_history
    from jaxprice.data.output import (
        TABLE_SUFFIXES,
        check_output,
        write_bytes,
        write_table,
        write_text,
    )
    from jaxprice.data.rates import read_rates
    from jaxprice.data.tables import read_table
    from jaxprice.data.volatility import ESTIMATORS, historical_vol

_MODULES = {
    "chains.chain": ("Chain", "read_chain", "read_chains"),
    "dividends": ("read_dividends",),
    "history": ("read_history",),
    "output": ("TABLE_SUFFIXES", "check_output", "write_bytes", "write_table", "write_text"),
    "rates": ("read_rates",),
    "tables": ("read_table",),
    "volatility": ("ESTIMATORS", "historical_vol"),
}

__all__ = [
    "ESTIMATORS",
    "TABLE_SUFFIXES",
    "Chain",
    "check_output",
    "historical_vol",
    "read_chain",
    "read_chains",
    "read_dividends",
    "read_history",
    "read_rates",
    "read_table",
    "write_bytes",
    "write_table",
    "write_text",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

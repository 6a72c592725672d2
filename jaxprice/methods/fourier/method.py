"""The method `Fourier`."""

import equinox as eqx
from jax import Array

from jaxprice.contracts import Asian, European, Option
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod, solved
from jaxprice.methods.fourier.european import TOLERANCE, european_price
from jaxprice.models import AbstractModel
from jaxprice.results import Solution


class Fourier(AbstractMethod):
    """Prices from the characteristic function."""

    tolerance: float = eqx.field(default=TOLERANCE, static=True, kw_only=True)

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        if isinstance(option, Asian):
            return "an Asian option"
        if market.has_stochastic_rate:
            return "a stochastic rate"
        if not isinstance(option, European):
            return "early exercise"
        return "cash dividends" if market.has_cash_dividends else None

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        return frozenset({"kind", "strike", "spot"})

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        return 64

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        assert not isinstance(option, Asian)
        return solved(european_price(option, market, model, self.tolerance))

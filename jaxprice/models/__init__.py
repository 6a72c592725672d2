"""Models of how the spot moves around its forward."""

from jaxprice.models.base import AbstractLevyModel, AbstractModel, AbstractStochasticVolModel
from jaxprice.models.bates import Bates
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.fmls import FMLS
from jaxprice.models.heston import Heston
from jaxprice.models.merton import Merton
from jaxprice.models.per_expiry import PerExpiry

__all__ = [
    "FMLS",
    "AbstractLevyModel",
    "AbstractModel",
    "AbstractStochasticVolModel",
    "Bates",
    "BlackScholes",
    "Heston",
    "Merton",
    "PerExpiry",
]

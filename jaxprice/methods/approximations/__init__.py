"""The classic analytic approximations to American Black-Scholes prices."""

from jaxprice.methods.approximations.bjerksund_stensland import BjerksundStensland
from jaxprice.methods.approximations.quadratic import BaroneAdesiWhaley, JuZhong

__all__ = ["BaroneAdesiWhaley", "BjerksundStensland", "JuZhong"]

"""Prices from simulated paths."""

from jaxprice.methods.monte_carlo.method import MonteCarlo
from jaxprice.methods.monte_carlo.rules import BestFixedDate, ConstrainedSpline, Polynomial

__all__ = ["BestFixedDate", "ConstrainedSpline", "MonteCarlo", "Polynomial"]

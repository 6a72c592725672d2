"""Prices from a model's characteristic function."""

from jaxprice.methods.fourier.method import Fourier

__all__ = ["Fourier"]

"""Numerical building blocks that know no finance."""

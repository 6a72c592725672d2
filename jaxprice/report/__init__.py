"""Plots, a comparison of methods, and the HTML page of a fit.

Each plot returns a new matplotlib figure and touches no pyplot state.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

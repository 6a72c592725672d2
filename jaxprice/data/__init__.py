"""Files in, arrays out: option chains, price histories, rates and dividends.

Names load on first use, so reading a history or writing a table never imports JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

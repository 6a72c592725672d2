"""The errors that jaxprice raises for a caller's mistake."""


class InputError(ValueError):
    """A value, file or flag that cannot be used. The message names it and says how to mend it."""


class UnsupportedError(InputError):
    """A method cannot price this option, market and model. The message names those that can."""

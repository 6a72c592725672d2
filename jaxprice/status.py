"""What became of each element of a batch."""

import enum


class Status(enum.IntEnum):
    """The codes in a result's integer `status` array. Any but `OK` comes with a NaN value."""

    OK = 0
    INVALID_INPUT = 1
    """An input is NaN, infinite or out of its range."""
    NOT_CONVERGED = 2
    """The method, at its settings, cannot give an answer to trust."""
    BELOW_BOUND = 3
    """The price is lower than any volatility gives."""
    ABOVE_BOUND = 4
    """The price is higher than any volatility gives."""
    NO_TIME_VALUE = 5
    """The price sits on its lower bound, so it fixes no volatility."""

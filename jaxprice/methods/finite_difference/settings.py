"""The settings that the one-factor and two-factor grids share."""

from typing import Literal

import equinox as eqx

from jaxprice.errors import InputError
from jaxprice.methods.base import require_count

Scheme = Literal["crank_nicolson", "implicit", "explicit"]


class GridSettings(eqx.Module):
    """A scheme and a grid size. A size of `None` is chosen to suit the problem."""

    scheme: Scheme = eqx.field(default="crank_nicolson", static=True, kw_only=True)
    time_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    space_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    variance_steps: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.scheme not in ("crank_nicolson", "implicit", "explicit"):
            raise InputError(
                f"scheme must be 'crank_nicolson', 'implicit' or 'explicit', not {self.scheme!r}."
            )
        for name, least in (("time_steps", 1), ("space_steps", 8), ("variance_steps", 4)):
            if (value := getattr(self, name)) is not None:
                require_count(name, value, least)

"""Read the flags that hold NAME=VALUE pairs."""

from collections.abc import Iterable

from jaxprice.errors import InputError


def assignments(flag: str, texts: Iterable[str] | None, example: str) -> dict[str, str]:
    """The names and values of a repeatable flag such as `--column strike=K`."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, such as {example}, not {text!r}.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} sets {name} twice.")
    return found


def by_ticker(flag: str, texts: Iterable[str] | None) -> dict[str | None, str]:
    """The values of a flag such as `--spot AAPL=170`. One with no ticker has the key `None`."""
    found: dict[str | None, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if found.setdefault(name or None, value) != value:
            raise InputError(f"{flag} is given twice{f' for {name}' if name else ''}.")
    return found

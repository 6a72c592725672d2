"""The sentences that tell a user what a reader guessed.

A message names a setting by its keyword, as in "Give rate= to set it". The command line rewrites
that into the flag.
"""

import logging
from collections.abc import Iterable

_log = logging.getLogger("jaxprice.data")


class Notes(list[str]):
    """Guesses and assumptions in the order they were made, each once."""

    def add(self, sentence: str) -> None:
        """Record a guess or an assumption."""
        if sentence not in self:
            self.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a doubt, and log it for callers who never read the notes."""
        if f"Warning: {sentence}" not in self:
            self.append(f"Warning: {sentence}")
            _log.warning(sentence)

    def about(self, file: str) -> list[str]:
        """The notes, worded to stand among those of another file."""
        return [note if note.startswith("Warning: ") else f"{file}: {note}" for note in self]

    def adopt(self, notes: Iterable[str]) -> None:
        """Take over sentences that have not been logged yet."""
        for note in notes:
            if note.startswith("Warning: "):
                self.warn(note.removeprefix("Warning: "))
            else:
                self.add(note)


def show(value: object) -> str:
    """Quote text from a file: short, and with no control character left to reach a terminal."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], limit: int = 8) -> str:
    """Join the first few values and count the rest."""
    # The quotation marks stay where a value could pass for a keyword, as `rate=` would.
    items = [text if "=" in text else text[1:-1] for text in map(show, values)]
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def count(number: int, thing: str) -> str:
    """Write `1 row` or `2 rows`."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def about(name: str, note: str) -> str:
    """A note under the name of what it concerns."""
    text = note.removeprefix("Warning: ")
    return f"{note.removesuffix(text)}{listing([name])}: {text}"

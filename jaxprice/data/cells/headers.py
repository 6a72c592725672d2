"""Match column names to meanings, whatever their case, accents, punctuation and decoration."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words without accents: `lastTradeDate` has three."""
    name = unicodedata.normalize("NFKD", name[:200])
    name = "".join(letter for letter in name if not unicodedata.combining(letter))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", name))
    return tuple(re.findall(r"[^\W_]+|%", name.casefold()))


def squash(name: str) -> str:
    """A name with nothing left but its letters and digits."""
    return "".join(words(name))


class Vocabulary:
    """The names under which each meaning appears, best first.

    Args:
        names: For each meaning, its names without spaces, separated by spaces.
        decoration: Words that can be dropped from either end of a name without changing it.
            Of two names that differ only by these, the one with the earlier word is preferred.
    """

    def __init__(self, names: Mapping[str, str], decoration: str = "") -> None:
        self.meanings = tuple(names)
        self._decoration = decoration.split()
        self._index: dict[str, tuple[str, int]] = {}
        for meaning, spellings in names.items():
            for rank, spelling in enumerate([meaning, *spellings.split()]):
                self._index.setdefault(squash(spelling), (meaning, rank))

    def look_up(self, name: str) -> tuple[str, int] | None:
        """The meaning of a column name and its rank, where lower is surer."""
        # A unit in brackets, or the suffix that pandas gives to a repeated name, says nothing.
        plain = re.sub(r"(?<=\S) ?[(\[（［].*[)\]）］]$|\.\d$|_[xy]$", "", name[:200])
        candidates = [(squash(name), 0), (squash(plain), 0)]
        for _ in range(4):
            for candidate, penalty in candidates:
                if candidate in self._index:
                    meaning, rank = self._index[candidate]
                    return meaning, rank + penalty
            candidates = [
                (shorter, penalty + 100 + place)
                for candidate, penalty in dict.fromkeys(candidates)
                for place, word in enumerate(self._decoration)
                for shorter in (candidate.removeprefix(word), candidate.removesuffix(word))
                if shorter != candidate
            ]
        return None

    def meaning(self, name: str) -> str | None:
        """The meaning of a column name, if it has one."""
        found = self.look_up(name)
        return found and found[0]

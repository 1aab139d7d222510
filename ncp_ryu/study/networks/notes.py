"""What a reader assumed, converted or left out, gathered into one sentence for each kind."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

MOST_NAMED = 8


class Notes:
    def __init__(self) -> None:
        self._cases: dict[tuple[str, str], list[str]] = {}

    def add(self, fact: str, noun: str = "", name: str = "") -> None:
        """Note a fact about the whole network, or about one `noun`: a node, a link or an edge."""
        self._cases.setdefault((fact, noun), []).append(name)

    def sentences(self, totals: dict[str, int]) -> Iterator[str]:
        """`totals` says how many there are of each noun."""
        for (fact, noun), names in self._cases.items():
            if not noun:
                yield f"{fact}."
            elif len(names) == totals.get(noun, 0) > 1:
                yield f"{fact}: all {count(len(names), noun)}."
            else:
                yield f"{fact}: {count(len(names), noun)} ({some(names)})."


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str], most: int = MOST_NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name[:60] for name in names[:most]) + more

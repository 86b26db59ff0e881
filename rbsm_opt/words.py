"""Numbers and lists as they are written in a message."""

from collections.abc import Iterable, Sequence


def amount(value: float) -> str:
    """1,000 or 7.5: as many digits as a reader needs."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"


def counted(value: float, noun: str, plural: str | None = None) -> str:
    return f"{amount(value)} {noun if amount(value) == '1' else plural or noun + 's'}"


def listing(items: Sequence[str], most: int = 5) -> str:
    """'a, b and c', cut short where the list is long."""
    shown = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def sentence(text: str) -> str:
    """With a capital and a full stop."""
    return f"{text[:1].upper()}{text[1:]}."


def names(labels: Iterable[object]) -> str:
    """A `listing` of the user's labels, each in quotes."""
    return listing([f"'{label}'" for label in labels])

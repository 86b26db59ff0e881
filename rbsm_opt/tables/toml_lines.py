"""The line of every key in a valid TOML document, which tomllib does not report."""

import re
import tomllib
from collections.abc import Iterator

Address = tuple[str | int, ...]  # keys, and positions in arrays of tables

_STRING = r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\])*"|'[^']*\''''
_TOKEN = re.compile(rf"{_STRING}|#[^\n]*|[][{{}}=\n]", re.DOTALL)
# A string or a comment, even if it is never closed, so that any text is scanned once.
_SKIPPED = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*''',
    re.DOTALL,
)


def line_of_long_key(text: str, parts: int) -> int | None:
    """The first line with a dotted key of more than so many parts. The text need not be valid."""
    bare = _SKIPPED.sub(lambda skipped: "\n" * skipped[0].count("\n"), text)
    for run in re.finditer(r"[^][{}=,\n]+", bare):
        if run[0].count(".") >= parts:
            return bare.count("\n", 0, run.start()) + 1
    return None


def key_lines(text: str) -> dict[Address, int]:
    """Keys inside an inline table or array are not listed; they are found at the key that holds them."""
    lines: dict[Address, int] = {}
    last: dict[Address, int] = {}  # the current position in each array of tables
    section: Address = ()
    for line, head in _statements(text):
        if head.startswith("["):
            address: Address = ()
            keys = _keys(head.strip("[]"))
            for depth, key in enumerate(keys, 1):
                address += (key,)
                if depth == len(keys) and head.startswith("[["):
                    last[address] = last.get(address, -1) + 1
                address += (last[address],) if address in last else ()
            section = address
        else:
            address = section + _keys(head)
        for depth in range(1, len(address) + 1):
            lines.setdefault(address[:depth], line)
    return lines


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each section header, and each key before its '=', with the line."""
    text += "\n"
    line, depth = 1, 0
    start: int | None = 0  # of the statement, until its head is found
    for token in _TOKEN.finditer(text):
        symbol = token[0][0]
        depth += (symbol in "[{") - (symbol in "]}")
        if depth == 0 and start is not None and symbol in "=#\n":
            if head := text[start : token.start()].strip():
                yield line, head
            start = None
        if depth == 0 and symbol == "\n":
            start = token.end()
        line += token[0].count("\n")


def _keys(dotted: str) -> tuple[str, ...]:
    keys, level = [], tomllib.loads(f"{dotted} = 0")
    while level:
        [(key, level)] = level.items()
        keys.append(key)
    return tuple(keys)

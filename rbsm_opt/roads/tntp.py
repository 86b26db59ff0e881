"""The reader of TNTP files, the format of the Transportation Networks for Research collection."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.roads.network import Network, require_paths

COLUMNS = "from", "to", "capacity", "length", "minutes", "b", "power", "speed", "toll"


def read_tntp(
    network_file: str | Path,
    trips_file: str | Path,
    *,
    per_length: float | None = None,
    per_toll: float | None = None,
) -> Network:
    """Read a road network and its trips.

    A link's line has from, to, capacity, length, minutes, b and power, and then perhaps speed and toll. Nodes
    are numbered from 1, the zones first. Traffic does not cross those below `<FIRST THRU NODE>`. A file with
    less than it declares is refused. Chicago Sketch's published optimum needs `per_length=0.04`.

    Parameters
    ----------
    network_file, trips_file
        The files of links and of trips, such as `SiouxFalls_net.tntp` and `SiouxFalls_trips.tntp`.
    per_length, per_toll
        The minutes that a unit of length and a unit of toll add to a link's cost. The defaults are the
        network file's `<DISTANCE FACTOR>` and `<TOLL FACTOR>`, or else 0.

    Returns
    -------
    Network
    """
    file = _File(network_file)
    zones, nodes = int(file.tag("NUMBER OF ZONES")), int(file.tag("NUMBER OF NODES"))
    rows = [_link(file, line, text, nodes) for line, text in file.lines]
    if not rows or len(rows) < file.tag("NUMBER OF LINKS", 0):
        raise file.error(None, f"{len(rows):,} links were found. Add the rest, or correct <NUMBER OF LINKS>.")
    if not 0 < zones <= nodes:
        raise file.error(None, "<NUMBER OF ZONES> must be from 1 to <NUMBER OF NODES>. Correct one of them.")
    tails, heads, capacity, length, minutes, b, power, _, toll = np.array(rows).T.copy()
    per_length = file.tag("DISTANCE FACTOR", 0) if per_length is None else per_length
    per_toll = file.tag("TOLL FACTOR", 0) if per_toll is None else per_toll
    links, ends = pd.RangeIndex(1, len(rows) + 1, name="link"), np.array([tails, heads], int) - 1
    places = pd.RangeIndex(1, nodes + 1, name="node"), pd.RangeIndex(1, zones + 1, name="zone")
    through, trips = places[0].to_numpy() >= file.tag("FIRST THRU NODE", 1), _trips(_File(trips_file), zones)
    extra = per_length * length + per_toll * toll
    network = Network(links, *places, through, ends[0], ends[1], minutes, capacity, b, power, extra, trips)
    require_paths(network, trips, f"{file.name}: ")
    return network


class _File:
    """The `<TAG> value` lines of a file, and its other lines with their numbers, without `~` comments."""

    def __init__(self, path: str | Path) -> None:
        self.name, self.tags, self.lines = Path(path).name, {}, []
        try:
            content = Path(path).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as problem:
            raise InputError(f"{path} cannot be read: {problem.strerror}. Check the path.") from None
        for line, whole in enumerate(content.split("\n"), 1):
            text = whole.partition("~")[0].strip(" \t;\x1a\xa0")
            if tag := re.match(r"<(.*?)>(.*)", text):
                self.tags[" ".join(tag[1].upper().split())] = line, tag[2].strip()
            elif text:
                self.lines.append((line, text))

    def error(self, line: int | None, message: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}" if line else f"{self.name}: {message}")

    def tag(self, name: str, default: float | None = None) -> float:
        if name in self.tags:
            return self.number(*self.tags[name], f"<{name}>")
        if default is None:
            raise self.error(None, f"there is no line <{name}>. Give a TNTP network file, saved as UTF-8.")
        return default

    def number(self, line: int, word: str, name: str) -> float:
        with suppress(ValueError):
            if 0 <= (value := float(word)) < np.inf:
                return value
        raise self.error(line, f"{name} is '{word}'. It must be a plain number, and not negative.")

    def label(self, line: int, word: str, name: str, count: int) -> int:
        if not 1 <= (value := self.number(line, word, name)) <= count or value % 1:
            raise self.error(line, f"unknown {name} {word}. The network's {name}s are 1 to {count}.")
        return int(value)


def _link(file: _File, line: int, text: str, nodes: int) -> list[float]:
    words = text.split()
    if len(words) < 7:
        raise file.error(line, f"a link needs {', '.join(COLUMNS[:7])}. Begin a comment with ~.")
    row: list[float] = [file.label(line, word, "node", nodes) for word in words[:2]]
    row += [file.number(line, *each) for each in zip([*words[2:], "0", "0"], COLUMNS[2:], strict=False)]
    if row[2] == 0:
        raise file.error(line, "capacity is 0. It must be above 0; to close the link, remove it.")
    return row


def _trips(file: _File, zones: int) -> np.ndarray:
    if file.tag("NUMBER OF ZONES", zones) != zones:
        raise file.error(None, f"<NUMBER OF ZONES> is not the network's {zones}. Give its own file of trips.")
    trips, origin = np.full((zones, zones), np.nan), 0
    for line, text in file.lines:
        if start := re.match(r"origin\s*(\S+)", text, re.IGNORECASE):
            origin, text = file.label(line, start[1], "zone", zones), text[start.end() :]
        words = text.replace(":", " : ").replace(";", " ").split()
        if not origin or len(words) % 3 or set(words[1::3]) - {":"}:
            raise file.error(line, "expected 'Origin 1', and then trips such as '2 : 100.0;'.")
        for zone, count in zip(words[::3], words[2::3], strict=True):
            cell = origin - 1, file.label(line, zone, "zone", zones) - 1
            if trips[cell] >= 0:
                raise file.error(line, f"the trips from {origin} to {zone} are given twice. Remove one.")
            trips[cell] = file.number(line, count, "the number of trips")
    if not origin:
        raise file.error(None, "there are no trips. Give a file of trips, with lines such as 'Origin 1'.")
    total = np.nansum(trips)
    if file.tag("TOTAL OD FLOW", 0) > 1.001 * total + 0.5:  # beyond rounding
        raise file.error(None, f"the trips add up to {total:,.1f}. Add the rest, or correct <TOTAL OD FLOW>.")
    return np.nan_to_num(trips)

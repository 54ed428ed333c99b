"""Whether lines form one tree. A line is the pair of its buses' names."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

Bus = TypeVar("Bus", str, int)
Ends = tuple[str, str]


def loops(lines: Sequence[Ends]) -> Iterator[tuple[int, list[str]]]:
    """Each line that closes a loop with the lines before it, and the buses around that loop."""
    neighbours: dict[str, list[str]] = {}
    for index, (one, other) in enumerate(lines):
        if one in neighbours and other in neighbours and other in (came_from := _reach(one, neighbours)):
            way = [other]
            while way[-1] != one:
                way.append(came_from[way[-1]])
            yield index, way[::-1]
        else:
            _join(one, other, neighbours)


def islands(lines: Sequence[Ends], root: str) -> Iterator[tuple[int, list[str]]]:
    """Each group of buses that no lines join to `root`: its first line, and its buses."""
    neighbours = _neighbours(root, lines)
    seen = set(_reach(root, neighbours))
    for index, (bus, _) in enumerate(lines):
        if bus not in seen:
            group = list(_reach(bus, neighbours))
            seen.update(group)
            yield index, group


def joined_to(root: Bus, lines: Sequence[tuple[Bus, Bus]]) -> set[Bus]:
    return set(_reach(root, _neighbours(root, lines)))


def _neighbours(root: Bus, lines: Sequence[tuple[Bus, Bus]]) -> dict[Bus, list[Bus]]:
    neighbours: dict[Bus, list[Bus]] = {root: []}
    for one, other in lines:
        _join(one, other, neighbours)
    return neighbours


def _join(one: Bus, other: Bus, neighbours: dict[Bus, list[Bus]]) -> None:
    neighbours.setdefault(one, []).append(other)
    neighbours.setdefault(other, []).append(one)


def _reach(start: Bus, neighbours: dict[Bus, list[Bus]]) -> dict[Bus, Bus]:
    """Every bus that can be reached from `start`, with the bus before it on the way."""
    came_from, queue = {start: start}, [start]
    for bus in queue:
        for neighbour in neighbours[bus]:
            if neighbour not in came_from:
                came_from[neighbour] = bus
                queue.append(neighbour)
    return came_from

"""Reports: what a message holds, and where a variable lies in a data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from iec61850.variables import Value, Variable
from scl import Attribute, DataObject, Ied, Member, SclError

# The bit in OptFlds of each optional entry before a report's inclusion flags.
_HEADER_BITS = {
    "sequence": 1, "time": 2, "data_set": 4, "overflow": 6, "entry": 7, "revision": 8, "segment": 9, "more": 9
}  # fmt: skip
_REFERENCES_BIT = 5

Place = tuple[int, ...]
"""The index of a data set's member, then the index at each level of the structure within it."""


@dataclass(frozen=True)
class Report:
    """The values that one report, or one segment of it, carried."""

    domain: str
    """The logical device of the report control block."""
    values: Mapping[Variable, Value]


@dataclass(frozen=True)
class Message:
    """A report as it came."""

    report_id: str
    header: Mapping[str, Value]
    members: Mapping[int, Value]

    @classmethod
    def parse(cls, message: Value) -> "Message | None":
        match message:
            case [str(report_id), frozenset() as fields, *rest]:
                names = [name for name, bit in _HEADER_BITS.items() if bit in fields]
                match rest[len(names) :]:
                    case [frozenset() as included, *values]:
                        values = values[len(included) :] if _REFERENCES_BIT in fields else values
                        members = dict(zip(sorted(included), values, strict=False))
                        return cls(report_id, dict(zip(names, rest, strict=False)), members)
        return None

    def at(self, place: Place) -> Value:
        value = self.members.get(place[0])
        for index in place[1:]:
            value = value[index] if isinstance(value, list) and index < len(value) else None
        return value


def places(ied: Ied, members: Sequence[Member]) -> dict[tuple[str, str], Place]:
    """Where each thing in a data set lies, by its domain and item.

    Nothing if a member does not exist: the IED may have left it out, which would shift the others.
    """
    found: dict[tuple[str, str], Place] = {}

    def add(domain: str, item: str, fc: str, parts: Sequence[DataObject | Attribute], place: Place) -> None:
        found.setdefault((domain, item), place)
        if any(isinstance(part, DataObject) and not part.children for part in parts):
            return  # its type is missing, so the places of its siblings are unknown
        for index, part in enumerate(part for part in parts if _has(part, fc)):
            add(domain, f"{item}${part.name}", fc, () if part.count else part.children, (*place, index))

    for index, member in enumerate(members):
        name, *path = member.path.split(".")
        try:
            device = ied.device(member.ld_inst)
            parts: Sequence[DataObject | Attribute] = device.node(name).type.objects
        except SclError:
            return {}
        for step in path:
            part = next((part for part in parts if part.name == step and _has(part, member.fc)), None)
            if part is None:
                return {}
            parts = () if part.count else part.children
        add(ied.domain(device), "$".join((name, member.fc, *path)), member.fc, parts, (index,))
    return found


def _has(part: DataObject | Attribute, fc: str) -> bool:
    return part.fc == fc if isinstance(part, Attribute) else any(_has(child, fc) for child in part.children)

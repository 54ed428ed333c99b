"""Data attributes as MMS names them, and their values as Python holds them."""

from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeAlias

from numpy.typing import NDArray

from scl import Ied, LogicalDevice, Member

Value: TypeAlias = (
    "bool | int | float | str | bytes | datetime | frozenset[int] | NDArray[Any] | list[Value] | None"
)
"""A bit string is the set of its bits that are on, and a structure is a list. An array of FLOAT32
is a float array, and one of timestamps a `datetime64` array in UTC. None stands for a value that
the server could not give."""


class Variable(NamedTuple):
    """Something that can be read or written. It is a tuple because each round hashes it many times."""

    domain: str
    item: str
    """Such as `MMXU1$MX$TotW$mag$f`."""
    basic_type: str = "Struct"
    count: int = 0  # type: ignore[assignment]

    @classmethod
    def at(cls, ied: Ied, device: LogicalDevice, path: str) -> Self:
        """The attribute at a path such as `MMXU1.TotW.mag.f`. Raises `SclError` if there is none."""
        attribute = device.attribute(path)
        return cls(ied.domain(device), item_name(path, attribute.fc), attribute.basic_type, attribute.count)

    @classmethod
    def of(cls, ied: Ied, member: Member) -> Self:
        """An entry of a data set."""
        device = ied.device(member.ld_inst)
        if member.attribute:
            return cls.at(ied, device, member.path)
        return cls(ied.domain(device), item_name(member.path, member.fc))

    def __str__(self) -> str:
        node, fc, *rest = self.item.split("$")
        return f"{self.domain}/{'.'.join((node, *rest))} [{fc}]"


@lru_cache(maxsize=1024)  # like devices ask for the same names
def item_name(path: str, fc: str) -> str:
    node, *rest = path.split(".")
    return "$".join((node, fc, *rest))

"""The DataTypeTemplates. Each type is resolved once, and only if an IED uses it."""

from dataclasses import dataclass

from scl._xml import Element, Warnings, attribute, children, flags, kind_of, line_of, required
from scl.model import Attribute, DataObject, Enumeration, NodeType, SclError

TRIGGERS = ("dchg", "qchg", "dupd")
_DEEPEST = 16
_MOST_IN_TYPE = 100_000
_MOST_IN_TYPES = 1_000_000
_MOST_IN_FILE = 20_000_000
_PARTS = {"LNodeType": ("DO",), "DOType": ("DA", "SDO"), "DAType": ("BDA",)}


@dataclass(frozen=True)
class _Resolved:
    """A type's parts. Types are shared, so a small file can describe a vast model: hence the measures."""

    parts: tuple[DataObject | Attribute, ...] = ()
    size: int = 0
    depth: int = 0


class Types:
    def __init__(self, root: Element, warnings: Warnings) -> None:
        self._elements: dict[tuple[str, str], Element] = {}
        for templates in children(root, "DataTypeTemplates"):
            for element in children(templates, *_PARTS, "EnumType"):
                key = kind_of(element), attribute(element, "id")
                if self._elements.setdefault(key, element) is not element:
                    warnings.add(f"{' '.join(key)} is defined twice, and the first is used", line_of(element))
        self._warnings = warnings
        self._nodes: dict[tuple[str, str], tuple[NodeType, int]] = {}
        self._resolved: dict[tuple[str, str, str, frozenset[str]], _Resolved] = {}
        self._enumerations: dict[str, Enumeration] = {}
        self._open: list[tuple[str, str]] = []
        self._built = self._in_types = self._in_file = 0

    def node(self, user: Element, ln_class: str) -> NodeType:
        key = attribute(user, "lnType"), ln_class
        if key not in self._nodes:
            found = self._resolve("LNodeType", key[0], user)
            objects = tuple(part for part in found.parts if isinstance(part, DataObject))
            self._nodes[key] = NodeType(*key, objects), found.size
            self._in_types += found.size
        node_type, size = self._nodes[key]
        self._in_file += size
        _limit(self._in_types, _MOST_IN_TYPES, "the types", user)
        _limit(self._in_file, _MOST_IN_FILE, "the IEDs", user)
        return node_type

    def _resolve(
        self, kind: str, type_id: str, user: Element, fc: str = "", triggers: frozenset[str] = frozenset()
    ) -> _Resolved:
        name, key = (kind, type_id), (kind, type_id, fc, triggers)
        if name not in self._elements or name in self._open:
            # It matters only to someone who asks for these data.
            fault = "contains itself" if name in self._open else "is missing"
            users = "its nodes" if kind == "LNodeType" else "the data that use it here"
            self._warnings.add(f"{kind} {type_id} {fault}, so {users} are empty", line_of(user))
            return _Resolved()
        if key not in self._resolved and len(self._open) <= _DEEPEST:
            self._open.append(name)
            elements = list(self._warnings.named(self._elements[name], *_PARTS[kind]))
            self._built += len(elements)
            _limit(self._built, _MOST_IN_TYPES, "the types", user)
            siblings = {attribute(element, "name"): element for element in elements}
            found = [self._part(each, self._count(each, siblings), fc, triggers) for each in elements]
            self._open.pop()
            size = sum(1 + inner.size for _, inner in found)
            _limit(size, _MOST_IN_TYPE, f"the parts of {kind} {type_id}", user)
            depth = 1 + max((inner.depth for _, inner in found), default=0)
            self._resolved[key] = _Resolved(tuple(part for part, _ in found), size, depth)
        if key not in self._resolved or self._resolved[key].depth > _DEEPEST:
            raise SclError(f"{kind} {type_id} is nested beyond the limit of {_DEEPEST} types", line_of(user))
        return self._resolved[key]

    def _part(
        self, element: Element, count: int, fc: str, triggers: frozenset[str]
    ) -> tuple[DataObject | Attribute, _Resolved]:
        name, type_id = attribute(element, "name"), attribute(element, "type")
        if kind_of(element) in ("DO", "SDO"):
            inner = self._resolve("DOType", type_id, element)
            definition = self._elements.get(("DOType", type_id))
            cdc = "" if definition is None else attribute(definition, "cdc")
            return DataObject(name, type_id, cdc, inner.parts, count), inner
        if kind_of(element) == "DA":
            fc, triggers = required(element, "fc"), flags(element, TRIGGERS)
        basic_type = required(element, "bType")
        inner = (
            self._resolve("DAType", type_id, element, fc, triggers) if basic_type == "Struct" else _Resolved()
        )
        enumeration = self._enumeration(type_id) if basic_type == "Enum" else None
        parts = tuple(part for part in inner.parts if isinstance(part, Attribute))
        value = element.findtext("{*}Val")
        return Attribute(name, fc, basic_type, count, triggers, value, type_id, enumeration, parts), inner

    def _count(self, element: Element, siblings: dict[str, Element]) -> int:
        text = attribute(element, "count")
        if text in siblings:  # a count may name the sibling that holds it
            value = (siblings[text].findtext("{*}Val") or "").strip()
            if value.isdecimal() and len(value) < 10:
                return int(value)
        return max(0, self._warnings.number(element, "count", 0))

    def _enumeration(self, type_id: str) -> Enumeration | None:
        """None if it is missing, which does no harm: the wire carries only the ordinals."""
        element = self._elements.get(("EnumType", type_id))
        if element is not None and type_id not in self._enumerations:
            values = children(element, "EnumVal")
            ordinals = {(each.text or "").strip(): self._warnings.number(each, "ord", 0) for each in values}
            self._enumerations[type_id] = Enumeration(type_id, ordinals)
        return self._enumerations.get(type_id)


def _limit(size: int, most: int, what: str, user: Element) -> None:
    if size > most:
        raise SclError(f"{what} unfold beyond the limit of {most:,} attributes", line_of(user))

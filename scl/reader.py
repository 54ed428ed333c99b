"""Reads SCL of Edition 1 or 2. It never fetches anything and never expands an entity."""

from collections.abc import Iterator, Mapping

from lxml import etree

from scl.model import (
    Address,
    Attribute,
    DataObject,
    DataSet,
    Document,
    Enumeration,
    Ied,
    LogicalDevice,
    LogicalNode,
    Member,
    NodeType,
    ReportControl,
    SclError,
)

Element = etree._Element
_DEEPEST_TYPE = 16


def parse(content: bytes) -> Document:
    """The model in an SCL file's bytes. Raises `SclError`."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False, remove_comments=True)
    try:
        root = etree.fromstring(content.lstrip(b" \t\r\n"), parser)
    except etree.XMLSyntaxError as error:
        raise SclError(f"not well-formed XML: {error.msg}", error.lineno) from None
    if _kind(root) != "SCL":
        raise SclError(f"not an SCL file: its root element is {_kind(root)}", _line(root))
    types = _Types(root)
    addresses = dict(_addresses(root))
    ieds: dict[str, Ied] = {}
    for element in _all(root, "IED"):
        ied = _ied(element, types, addresses)
        if ieds.setdefault(ied.name, ied) is not ied:
            raise SclError(f"two IEDs are named {ied.name}", _line(element))
    header = root.find("{*}Header")
    name = "" if header is None else header.get("id", "")
    return Document(name, tuple(ieds.values()), tuple(types.warnings))


class _Types:
    """The DataTypeTemplates. Each type is resolved once, and only if an IED uses it."""

    def __init__(self, root: Element) -> None:
        kinds = ("LNodeType", "DOType", "DAType", "EnumType")
        self._elements = {
            (_kind(element), element.get("id", "").strip()): element
            for templates in _all(root, "DataTypeTemplates")
            for element in _all(templates, *kinds)
        }
        self.warnings: list[str] = []
        self._nodes: dict[tuple[str, str], NodeType] = {}
        self._objects: dict[str, tuple[DataObject | Attribute, ...]] = {}
        self._parts: dict[tuple[str, str, frozenset[str]], tuple[Attribute, ...]] = {}

    def node(self, user: Element) -> NodeType:
        key = _required(user, "lnType"), _required(user, "lnClass")
        if key not in self._nodes:
            element = self._elements.get(("LNodeType", key[0]))
            if element is None:  # it matters only to someone who asks for this node's data
                self.warnings.append(
                    f"line {_line(user)}: LNodeType {key[0]} is missing, so its nodes are empty"
                )
            objects = () if element is None else _all(element, "DO")
            self._nodes[key] = NodeType(*key, tuple(self._object(each, 1) for each in objects))
        return self._nodes[key]

    def _find(self, kind: str, type_id: str, user: Element, depth: int) -> Element:
        if depth > _DEEPEST_TYPE:
            raise SclError(f"{kind} {type_id} contains itself, or is nested too deeply", _line(user))
        if (kind, type_id) not in self._elements:
            raise SclError(f"{kind} {type_id} is not in the DataTypeTemplates", _line(user))
        return self._elements[kind, type_id]

    def _object(self, user: Element, depth: int) -> DataObject:
        type_id = _required(user, "type")
        element = self._find("DOType", type_id, user, depth)
        if type_id not in self._objects:
            self._objects[type_id] = tuple(
                self._object(child, depth + 1)
                if _kind(child) == "SDO"
                else self._attribute(child, _required(child, "fc"), _flags(child, _TRIGGERS), depth + 1)
                for child in _all(element, "DA", "SDO")
            )
        name, cdc = _required(user, "name"), element.get("cdc", "")
        return DataObject(name, type_id, cdc, self._objects[type_id], _number(user, "count", 0))

    def _attribute(self, user: Element, fc: str, triggers: frozenset[str], depth: int) -> Attribute:
        basic_type, type_id = _required(user, "bType"), user.get("type", "").strip()
        key = type_id, fc, triggers
        if basic_type == "Struct" and key not in self._parts:
            parts = _all(self._find("DAType", type_id, user, depth), "BDA")
            self._parts[key] = tuple(self._attribute(part, fc, triggers, depth + 1) for part in parts)
        return Attribute(
            name=_required(user, "name"),
            fc=fc,
            basic_type=basic_type,
            count=_number(user, "count", 0),
            triggers=triggers,
            value=user.findtext("{*}Val"),
            type_id=type_id,
            enumeration=self._enumeration(type_id) if basic_type == "Enum" else None,
            children=self._parts[key] if basic_type == "Struct" else (),
        )

    def _enumeration(self, type_id: str) -> Enumeration | None:
        element = self._elements.get(("EnumType", type_id))
        if element is None:  # the wire carries only the ordinals
            return None
        values = _all(element, "EnumVal")
        return Enumeration(
            type_id, {(value.text or "").strip(): _number(value, "ord", 0) for value in values}
        )


_TRIGGERS = ("dchg", "qchg", "dupd")
_FIELDS = ("seqNum", "timeStamp", "reasonCode", "dataSet", "dataRef", "bufOvfl", "entryID", "configRef")


def _addresses(root: Element) -> Iterator[tuple[tuple[str, str], Address]]:
    for point in root.iterfind("{*}Communication/{*}SubNetwork/{*}ConnectedAP"):
        parts = {p.get("type"): (p.text or "").strip() for p in point.iterfind("{*}Address/{*}P")}
        port = parts.get("MMS-Port") or parts.get("IP-TCP-PORT") or "102"
        if not (port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
            raise SclError(f"the port must be a number from 1 to 65535, not {port!r}", _line(point))
        if host := parts.get("IP"):
            yield (_required(point, "iedName"), point.get("apName", "").strip()), Address(host, int(port))


def _ied(element: Element, types: _Types, addresses: Mapping[tuple[str, str], Address]) -> Ied:
    name = _required(element, "name")
    points = sorted(_all(element, "AccessPoint"), key=lambda point: point.find("{*}Server") is None)
    found = (addresses.get((name, point.get("name", "").strip())) for point in points)
    devices = element.iterfind("{*}AccessPoint/{*}Server/{*}LDevice")
    return Ied(
        name=name,
        devices=tuple(_device(device, types) for device in devices),
        address=next(filter(None, found), None),
        manufacturer=element.get("manufacturer", ""),
        description=element.get("desc", ""),
    )


def _device(element: Element, types: _Types) -> LogicalDevice:
    inst = _required(element, "inst")
    return LogicalDevice(
        inst=inst,
        nodes=tuple(_node(node, inst, types) for node in _all(element, "LN0", "LN")),
        ld_name=element.get("ldName", ""),
        description=element.get("desc", ""),
        private={part.get("type", ""): (part.text or "").strip() for part in _all(element, "Private")},
    )


def _node(element: Element, ld_inst: str, types: _Types) -> LogicalNode:
    head = element.get("prefix", ""), element.get("inst", ""), types.node(element), element.get("desc", "")
    if len(element) == 0:  # most nodes are bare
        return LogicalNode(*head)
    return LogicalNode(
        *head,
        values=dict(_values(element, "")),
        data_sets=tuple(_data_set(data_set, ld_inst) for data_set in _all(element, "DataSet")),
        report_controls=tuple(map(_report_control, _all(element, "ReportControl"))),
    )


def _values(element: Element, prefix: str) -> Iterator[tuple[str, str]]:
    for child in _all(element, "DOI", "SDI", "DAI"):
        path = prefix + _required(child, "name") + (f"({child.get('ix')})" if child.get("ix") else "")
        if (value := child.findtext("{*}Val")) is not None:
            yield path, value
        yield from _values(child, f"{path}.")


def _data_set(element: Element, ld_inst: str) -> DataSet:
    keys = ("prefix", "lnClass", "lnInst", "doName", "daName", "fc")
    members = (
        Member(entry.get("ldInst") or ld_inst, *(entry.get(key, "") for key in keys))
        for entry in _all(element, "FCDA")
    )
    return DataSet(_required(element, "name"), tuple(members))


def _report_control(element: Element) -> ReportControl:
    enabled = element.find("{*}RptEnabled")
    return ReportControl(
        name=_required(element, "name"),
        data_set=element.get("datSet", ""),
        report_id=element.get("rptID", ""),
        revision=_number(element, "confRev", 0),
        buffered=_flag(element, "buffered"),
        buffer_ms=_number(element, "bufTime", 0),
        integrity_ms=_number(element, "intgPd", 0),
        triggers=_flags(element.find("{*}TrgOps"), (*_TRIGGERS, "period", "gi")),
        fields=_flags(element.find("{*}OptFields"), _FIELDS),
        indexed=_flag(element, "indexed"),
        clients=1 if enabled is None else _number(enabled, "max", 1),
    )


def _all(element: Element, *kinds: str) -> Iterator[Element]:
    return element.iterchildren(*(f"{{*}}{kind}" for kind in kinds))


def _kind(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _line(element: Element) -> int | None:
    line: object = element.sourceline
    return line if isinstance(line, int) else None


def _required(element: Element, key: str) -> str:
    if not (value := element.get(key, "").strip()):
        raise SclError(f"{_kind(element)} lacks the attribute {key}", _line(element))
    return value


def _number(element: Element, key: str, default: int) -> int:
    text = element.get(key, "").strip()
    if key == "count" and text.isidentifier():  # a count may name the sibling that holds it
        text = _sibling_value(element, text) or text
    try:
        return int(text or default)
    except ValueError:
        raise SclError(f"{key} must be a whole number, not {text!r}", _line(element)) from None


def _sibling_value(element: Element, name: str) -> str | None:
    siblings = (*element.itersiblings(), *element.itersiblings(preceding=True))
    return next((sibling.findtext("{*}Val") for sibling in siblings if sibling.get("name") == name), None)


def _flag(element: Element | None, key: str) -> bool:
    text = None if element is None else element.get(key)
    return key in ("gi", "bufOvfl", "indexed") if text is None else text.strip().lower() in ("true", "1")


def _flags(element: Element | None, keys: tuple[str, ...]) -> frozenset[str]:
    return frozenset(key for key in keys if _flag(element, key))

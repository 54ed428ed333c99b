"""Reads SCL of Edition 1 or 2, as vendors' tools write it."""

from collections.abc import Iterator

from scl._types import TRIGGERS, Types
from scl._xml import Element, Warnings, attribute, children, flag, flags, kind_of, line_of, required, tree
from scl.model import (
    Address,
    DataSet,
    Document,
    Ied,
    LogicalDevice,
    LogicalNode,
    Member,
    ReportControl,
    SclError,
)

_FIELDS = ("seqNum", "timeStamp", "reasonCode", "dataSet", "dataRef", "bufOvfl", "entryID", "configRef")
_MOST_CLIENTS = 99  # an index has two digits


def parse(content: bytes) -> Document:
    """The model in an SCL file's bytes. Raises `SclError`."""
    warnings = Warnings()
    root = tree(content, warnings)
    if kind_of(root) != "SCL":
        raise SclError(f"not an SCL file: its root element is {kind_of(root)}", line_of(root))
    reader = _Reader(root, warnings)
    ieds: dict[str, Ied] = {}
    for element in children(root, "IED"):
        ied = reader.ied(element)
        if ieds.setdefault(ied.name, ied) is not ied:
            raise SclError(f"two IEDs are named {ied.name}", line_of(element))
    header = root.find("{*}Header")
    return Document("" if header is None else header.get("id", ""), tuple(ieds.values()), tuple(warnings))


class _Reader:
    def __init__(self, root: Element, warnings: Warnings) -> None:
        self._warnings, self._types = warnings, Types(root, warnings)
        self._addresses: dict[str, dict[str, Address]] = {}
        for point in root.iterfind("{*}Communication/{*}SubNetwork/{*}ConnectedAP"):
            if address := _address(point):
                known = self._addresses.setdefault(attribute(point, "iedName"), {})
                known.setdefault(attribute(point, "apName"), address)

    def ied(self, element: Element) -> Ied:
        name = required(element, "name")
        devices: dict[str, LogicalDevice] = {}
        for server in element.iterfind("{*}AccessPoint/{*}Server"):
            for part in self._warnings.named(server, "LDevice", key="inst"):
                if (inst := attribute(part, "inst")) in devices:
                    self._warnings.add(f"IED {name} has {inst} twice, and the first is used", line_of(part))
                else:
                    devices[inst] = self._device(part, inst)
        return Ied(
            name=name,
            devices=tuple(devices.values()),
            address=self._server_address(element, name),
            manufacturer=element.get("manufacturer", ""),
            description=element.get("desc", ""),
        )

    def _server_address(self, ied: Element, name: str) -> Address | None:
        """That of an access point with a server, else of one that leads to a server, else of any."""
        known = self._addresses.get(name, {})
        points = [point for point in children(ied, "AccessPoint") if attribute(point, "name") in known]
        points.sort(key=lambda point: (point.find("{*}Server") is None, point.find("{*}ServerAt") is None))
        if not points:
            if known:
                self._warnings.add(f"the address of IED {name} is for an unknown access point", line_of(ied))
            return next(iter(known.values()), None)
        address = known[attribute(points[0], "name")]
        if sum(point.find("{*}Server/{*}LDevice") is not None for point in points) > 1:
            self._warnings.add(f"IED {name} has several servers, and {address} is the first's", line_of(ied))
        return address

    def _device(self, element: Element, inst: str) -> LogicalDevice:
        return LogicalDevice(
            inst=inst,
            nodes=tuple(self._node(node, inst) for node in children(element, "LN0", "LN")),
            ld_name=attribute(element, "ldName"),
            description=element.get("desc", ""),
            private={
                part.get("type", ""): (part.text or "").strip() for part in children(element, "Private")
            },
        )

    def _node(self, element: Element, ld_inst: str) -> LogicalNode:
        ln_class = "LLN0" if kind_of(element) == "LN0" else required(element, "lnClass")
        inst = "" if ln_class == "LLN0" else attribute(element, "inst")
        head = (
            attribute(element, "prefix"),
            inst,
            self._types.node(element, ln_class),
            element.get("desc", ""),
        )
        if len(element) == 0:  # most nodes are bare
            return LogicalNode(*head)
        named = self._warnings.named
        return LogicalNode(
            *head,
            values=dict(self._values(element, "")),
            data_sets=tuple(_data_set(data_set, ld_inst) for data_set in named(element, "DataSet")),
            report_controls=tuple(map(self._report_control, named(element, "ReportControl"))),
        )

    def _values(self, element: Element, prefix: str) -> Iterator[tuple[str, str]]:
        for child in self._warnings.named(element, "DOI", "SDI", "DAI"):
            path = prefix + attribute(child, "name") + (f"({child.get('ix')})" if child.get("ix") else "")
            if (value := child.findtext("{*}Val")) is not None:
                yield path, value
            yield from self._values(child, f"{path}.")

    def _report_control(self, element: Element) -> ReportControl:
        enabled, number = element.find("{*}RptEnabled"), self._warnings.number
        return ReportControl(
            name=attribute(element, "name"),
            data_set=attribute(element, "datSet"),
            report_id=element.get("rptID", ""),
            revision=number(element, "confRev", 0),
            buffered=flag(element, "buffered"),
            buffer_ms=number(element, "bufTime", 0),
            integrity_ms=number(element, "intgPd", 0),
            triggers=flags(element.find("{*}TrgOps"), (*TRIGGERS, "period", "gi")),
            fields=flags(element.find("{*}OptFields"), _FIELDS),
            indexed=flag(element, "indexed"),
            clients=1 if enabled is None else min(max(number(enabled, "max", 1), 1), _MOST_CLIENTS),
        )


def _address(point: Element) -> Address | None:
    parts = {attribute(p, "type").upper(): (p.text or "").strip() for p in point.iterfind("{*}Address/{*}P")}
    if not parts.get("IP"):
        return None
    port = parts.get("MMS-PORT") or parts.get("IP-TCP-PORT") or "102"
    if not (port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
        raise SclError(f"the port must be a number from 1 to 65535, not {port!r}", line_of(point))
    return Address(parts["IP"], int(port))


def _data_set(element: Element, ld_inst: str) -> DataSet:
    keys = ("prefix", "lnClass", "lnInst", "doName", "daName", "fc")
    members = (
        Member(attribute(entry, "ldInst") or ld_inst, *(attribute(entry, key) for key in keys))
        for entry in children(element, "FCDA")
    )
    return DataSet(attribute(element, "name"), tuple(members))

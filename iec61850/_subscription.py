"""Finds, takes and follows the report control blocks that cover some variables."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from iec61850._association import Association, Request
from iec61850._reports import Message, Place, Report, places
from iec61850._values import AccessError
from iec61850.variables import Value, Variable
from scl import Ied, ReportControl

_CHANGE, _PERIOD, _INTERROGATION = 1, 4, 5
_TRIGGERS = frozenset(range(1, 6))
_DATA_SET_BIT = 4
_FIELDS = frozenset({1, 2, _DATA_SET_BIT})  # with the sequence number and the time
_BUFFER_FIELDS = frozenset({6, 7})  # overflow and entry id
_INTEGRITY_MS = 5000  # brings the attributes that trigger nothing, and changes within a dead band
_RESERVED_SECONDS = 10
_REMEMBERED_ENTRIES = 1000
_TYPES = {"ResvTms": "INT16", "TrgOps": "TrgOps", "OptFlds": "OptFlds", "IntgPd": "INT32U"}


@dataclass(frozen=True)
class _Block:
    domain: str
    item: str
    """Such as `LLN0$BR$brcbMeas01`."""
    control: ReportControl
    data_set: str
    places: Mapping[Variable, Place]

    def read(self, association: Association, deadline: float, *names: str) -> list[Value]:
        variables = [Variable(self.domain, f"{self.item}${name}") for name in names]
        return association.run([Request(variables)], deadline)[0]

    def write(self, association: Association, deadline: float, **values: Value) -> set[str]:
        """Gives the names that were refused. Each has its own message, since some IEDs insist on that."""
        requests = [
            Request([Variable(self.domain, f"{self.item}${name}", _TYPES.get(name, "BOOLEAN"))], [value])
            for name, value in values.items()
        ]
        results = zip(values, association.run(requests, deadline), strict=True)
        return {name for name, (result,) in results if isinstance(result, AccessError)}

    def release(self, association: Association, deadline: float) -> None:
        reservation: dict[str, Value] = {"ResvTms": 0} if self.control.buffered else {"Resv": False}
        self.write(association, deadline, RptEna=False, **reservation)


class Subscription:
    """What a client wants reported. The wish outlives an association; the blocks do not."""

    def __init__(self, ied: Ied) -> None:
        self.wanted: set[Variable] = set()
        self.held: list[tuple[str, _Block]] = []  # each with its report id
        self._ied = ied
        self._seen: deque[tuple[Value, ...]] = deque(maxlen=_REMEMBERED_ENTRIES)

    @property
    def covered(self) -> set[Variable]:
        return {variable for _, block in self.held for variable in block.places}

    def enable(self, association: Association, deadline: float) -> None:
        """Take the blocks that add most, and ask every block held for its present values."""
        for _, block in self.held:
            block.write(association, deadline, GI=True)
        missing = self.wanted - self.covered
        candidates = list(self._candidates(missing)) if missing else []
        while candidates := [block for block in candidates if not missing.isdisjoint(block.places)]:
            # Unbuffered blocks come first: a buffered one may hold events that someone else wants.
            block = max(
                candidates, key=lambda each: (len(missing & each.places.keys()), not each.control.buffered)
            )
            candidates.remove(block)
            if report_id := self._take(block, association, deadline):
                self.held.append((report_id, block))
                missing -= block.places.keys()

    def release(self, association: Association, deadline: float) -> None:
        while self.held:
            self.held.pop()[1].release(association, deadline)

    def report(self, message: Message, association: Association, deadline: float) -> Report | None:
        """The wanted values in a message, unless it is no report of ours or has been here before."""
        header = message.header
        data_set = _wire_name(header.get("data_set", ""))
        for report_id, block in self.held:
            if block.data_set == data_set if data_set else report_id == message.report_id:
                break
        else:
            return None
        if "entry" in header and "time" in header:  # an IED that restarts may use its entry ids again
            entry = (block.domain, block.item, header["entry"], header["time"], header.get("segment"))
            if entry in self._seen:
                return None
            self._seen.append(entry)
        # What an interrogation brings is complete, and asking again for it might never end.
        if header.get("overflow") and not all(place[0] in message.members for place in block.places.values()):
            block.write(association, deadline, GI=True)
        values = {variable: message.at(place) for variable, place in block.places.items()}
        values = {variable: value for variable, value in values.items() if value is not None}
        return Report(block.domain, values) if values else None

    def _candidates(self, variables: set[Variable]) -> Iterator[_Block]:
        ied = self._ied
        for device, node in ((each, part) for each in ied.devices for part in each.nodes):
            members = {data_set.name: data_set.members for data_set in node.data_sets}
            for control in node.report_controls:
                known = places(ied, members.get(control.data_set, ()))
                found = {v: known[v.domain, v.item] for v in variables if (v.domain, v.item) in known}
                domain, fc = ied.domain(device), "BR" if control.buffered else "RP"
                data_set = f"{domain}/{node.name}${control.data_set}"
                # Edition 1 IEDs differ on whether a block for one client has an index.
                for name in dict.fromkeys((*control.instances, control.name, f"{control.name}01")):
                    yield _Block(domain, f"{node.name}${fc}${name}", control, data_set, found)

    def _take(self, block: _Block, association: Association, deadline: float) -> str | None:
        """Enable and interrogate a block, if it is free and as the SCL describes it. Gives its report id."""
        link, buffered = (association, deadline), block.control.buffered
        enabled, name, data_set, revision = block.read(*link, "RptEna", "RptID", "DatSet", "ConfRev")
        if enabled is not False or _wire_name(data_set) != block.data_set:
            return None
        if block.control.revision not in (0, revision):  # the members may have changed
            return None
        if buffered:
            block.write(*link, ResvTms=_RESERVED_SECONDS)  # Edition 1 has no such reservation
        elif block.write(*link, Resv=True):
            return None
        # An IED may have these fixed, so what counts is what is read back.
        fields = _FIELDS | _BUFFER_FIELDS if buffered else _FIELDS
        block.write(*link, TrgOps=_TRIGGERS, OptFlds=fields, IntgPd=_INTEGRITY_MS)
        triggers, options = (
            bits if isinstance(bits, frozenset) else frozenset()
            for bits in block.read(*link, "TrgOps", "OptFlds")
        )
        report_id = name if name and isinstance(name, str) else f"{block.domain}/{block.item}"
        if (
            _INTERROGATION in triggers
            and triggers & {_CHANGE, _PERIOD}
            and (_DATA_SET_BIT in options or all(report_id != other for other, _ in self.held))
            # Old entries would pass for present values.
            and not (buffered and block.write(*link, PurgeBuf=True))
            and not block.write(*link, RptEna=True)
        ):
            if not block.write(*link, GI=True):
                return report_id
            block.release(*link)
        else:  # not RptEna, since another client may just have enabled it
            block.write(*link, **({"ResvTms": 0} if buffered else {"Resv": False}))
        return None


def _wire_name(reference: Value) -> str:
    return reference.replace(".", "$") if isinstance(reference, str) else ""

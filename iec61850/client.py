"""An MMS client for one IED."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Self

from iec61850._association import Association, Request, check_written
from iec61850._tunnel import Outbound
from iec61850._values import largest_size
from iec61850.errors import DisconnectedError, MmsError, RefusedError
from iec61850.tls import Tls, warn_if_exposed
from iec61850.variables import Value, Variable
from scl import Ied, LogicalDevice, SclError

_MOST_VARIABLES = 100  # in one message, which is all that libiec61850 servers take
_TRIGGER_BITS = {"dchg": 1, "qchg": 2, "dupd": 3, "period": 4, "gi": 5}
# The bit in OptFlds of each optional entry before a report's inclusion flags: sequence number, time,
# data set, overflow, entry id, revision, and the two entries of a segment.
_HEADER_BITS = (1, 2, 4, 6, 7, 8, 9, 9)
_REFERENCES_BIT = 5


@dataclass(frozen=True)
class Report:
    """The members of a data set that one report, or one segment of it, carried."""

    domain: str
    """The logical device of the report control block."""
    values: Mapping[Variable, Value]


class Client:
    """Talks to the IED at the address in its SCL.

    Calls block until their deadline, a `time.monotonic` value, and requests within a call are
    pipelined. Only TLS takes a thread of its own. To talk to many IEDs at once, give
    each client a thread; only `cancel` may be called from another. After an `MmsError` other than
    `RefusedError` the client is disconnected, and `connect` starts afresh.
    """

    def __init__(self, ied: Ied, tls: Tls | None = None) -> None:
        if ied.address is None:
            raise SclError(f"IED {ied.name} has no IP address in the Communication section")
        if tls is None:
            warn_if_exposed(ied.name, ied.address)
        self._ied, self._address, self._tls = ied, ied.address, tls
        self._association: Association | None = None
        self._cancel = threading.Event()
        self._subscriptions: dict[str, tuple[str, Sequence[Variable]]] = {}
        self._data_sets = {
            (ied.domain(device), f"{node.name}${data_set.name}"): [
                Variable.of(ied, member) for member in data_set.members
            ]
            for device in ied.devices
            for node in device.nodes
            for data_set in node.data_sets
        }
        self._spanning = {
            members[0]: name
            for name, members in self._data_sets.items()
            if len({member.domain for member in members}) > 1
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def connected(self) -> bool:
        """Whether there was an association at the end of the last call."""
        return self._association is not None

    def connect(self, deadline: float) -> None:
        """Make a new association, with no report enabled."""
        self.close()

        def given_up() -> bool:
            return self._cancel.is_set() or time.monotonic() > deadline

        try:
            tunnel = Outbound(self._ied.name, self._address, self._tls, given_up) if self._tls else None
            self._association = Association(self._address, deadline, self._cancel, tunnel)
        except OSError as error:
            raise DisconnectedError(f"cannot connect: {error.strerror}") from None

    def close(self) -> None:
        """End the association, which frees its report control blocks."""
        association, self._association = self._association, None
        self._subscriptions.clear()
        if association:
            association.close()

    def cancel(self) -> None:
        """Make the present call, and every later one, give up at once."""
        self._cancel.set()

    def read(self, variables: Iterable[Variable], deadline: float) -> dict[Variable, Value]:
        wanted = list(variables)
        requests = [Request(wanted[start:end]) for start, end, _ in self._split(wanted, data_sets=False)]
        values = dict(zip(wanted, self._run(requests, deadline), strict=True))
        for variable, value in values.items():
            if value is None:
                raise RefusedError(f"{variable} cannot be read; was the IED set up from the same SCL file?")
        return values

    def write(self, values: Mapping[Variable, Value], deadline: float) -> None:
        """Write in the given order, in as few messages as possible.

        A plain write reaches one logical device. Where a run of variables is exactly a data set that
        spans several, the data set is written. A refusal does not stop the writes that follow it.
        """
        variables, contents = list(values), list(values.values())
        requests = [
            Request(variables[start:end], contents[start:end], data_set)
            for start, end, data_set in self._split(variables, data_sets=True)
        ]
        for variable, code in zip(variables, self._run(requests, deadline), strict=True):
            check_written(variable, code)

    def enable_reports(self, blocks: Iterable[tuple[LogicalDevice, str]], deadline: float) -> None:
        """Take unbuffered report control blocks, each named like `LLN0.urcbName`, as their SCL sets them."""
        settings: dict[Variable, Value] = {}
        members: dict[Variable, Sequence[Variable]] = {}
        for device, reference in blocks:
            node, _, name = reference.partition(".")
            control = next((each for each in device.node(node).report_controls if each.name == name), None)
            domain = self._ied.domain(device)
            if (
                not control
                or control.buffered
                or (domain, f"{node}${control.data_set}") not in self._data_sets
            ):
                raise SclError(f"{domain}/{reference} is not an unbuffered report block with a data set")
            block = f"{node}$RP${control.instances[0]}"
            members[Variable(domain, f"{block}$RptID")] = self._data_sets[
                domain, f"{node}${control.data_set}"
            ]
            # An earlier client may have left other settings behind.
            triggers = frozenset(_TRIGGER_BITS[trigger] for trigger in control.triggers)
            settings |= {
                Variable(domain, f"{block}$Resv", "BOOLEAN"): True,
                Variable(domain, f"{block}$TrgOps", "TrgOps"): triggers,
                Variable(domain, f"{block}$BufTm", "INT32U"): control.buffer_ms,
                Variable(domain, f"{block}$IntgPd", "INT32U"): control.integrity_ms,
                Variable(domain, f"{block}$RptEna", "BOOLEAN"): True,
            }
        for variable, report_id in self.read(members, deadline).items():
            default = f"{variable.domain}/{variable.item.removesuffix('$RptID')}"
            self._subscriptions[str(report_id or default)] = variable.domain, members[variable]
        try:
            self.write(settings, deadline)
        except RefusedError as error:
            raise RefusedError(f"{error}; is another client using this report block?") from None

    def next_report(self, deadline: float) -> Report:
        """The oldest report not yet taken. Messages that are no report of an enabled block are dropped."""
        association = self._open()
        while True:
            try:
                association.wait(lambda: association.reports, deadline)
            except MmsError:
                self.close()
                raise
            if report := self._parse(association.reports.popleft()):
                return report

    def _open(self) -> Association:
        if self._association is None:
            raise DisconnectedError("not connected")
        return self._association

    def _run(self, requests: Sequence[Request], deadline: float) -> Iterator[Value]:
        try:
            return chain.from_iterable(self._open().run(requests, deadline))
        except BaseException:
            self.close()  # responses may still be on their way
            raise

    def _split(
        self, variables: list[Variable], *, data_sets: bool
    ) -> Iterator[tuple[int, int, tuple[str, str] | None]]:
        """Each message's range of variables, and the data set that it is, if any."""
        room, sizes = self._open().pdu_size, [largest_size(variable) for variable in variables]
        spanning = self._spanning if data_sets else {}
        start = 0
        while start < len(variables):
            name = spanning.get(variables[start])
            end = start + len(self._data_sets[name]) if name else start
            if not name or variables[start:end] != self._data_sets[name] or sum(sizes[start:end]) > room:
                name, end = None, start + 1
                while (
                    end < min(len(variables), start + _MOST_VARIABLES)
                    and variables[end].domain == variables[start].domain
                    and variables[end] not in spanning
                    and sum(sizes[start : end + 1]) <= room
                ):
                    end += 1
            yield start, end, name
            start = end

    def _parse(self, message: Value) -> Report | None:
        match message:
            case [str(report_id), frozenset() as fields, *rest] if report_id in self._subscriptions:
                domain, members = self._subscriptions[report_id]
                match rest[sum(bit in fields for bit in _HEADER_BITS) :]:
                    case [frozenset() as included, *values] if max(included, default=0) < len(members):
                        values = values[len(included) :] if _REFERENCES_BIT in fields else values
                        variables = (members[index] for index in sorted(included))
                        return Report(domain, dict(zip(variables, values, strict=False)))
        return None

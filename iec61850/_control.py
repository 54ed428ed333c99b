"""Operates a controllable data object, in whichever control model the IED says it has."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime

from iec61850._association import Association, Request
from iec61850._values import AccessError, encode, structure
from iec61850.errors import RefusedError, SilentError
from iec61850.variables import Value, Variable, item_name
from scl import Attribute, Ied, LogicalNode, SclError

_DIRECT, _SELECT, _DIRECT_ENHANCED, _SELECT_ENHANCED = 1, 2, 3, 4
_AUTOMATIC_STATION = 5  # the category of originator
_BOTH_CHECKS = frozenset({0, 1})  # the IED is never asked to skip its synchrocheck or its interlocking
_ADD_CAUSES = (
    "unknown", "not-supported", "blocked-by-switching-hierarchy", "select-failed", "invalid-position",
    "position-reached", "parameter-change-in-execution", "step-limit", "blocked-by-mode",
    "blocked-by-process", "blocked-by-interlocking", "blocked-by-synchrocheck",
    "command-already-in-execution", "blocked-by-health", "1-of-n-control", "abortion-by-cancel",
    "time-limit-over", "abortion-by-trip", "object-not-selected", "object-already-selected",
    "no-access-authority", "ended-with-overshoot", "abortion-due-to-deviation",
    "abortion-by-communication-loss", "blocked-by-command", "none", "inconsistent-parameters",
    "locked-by-other-client",
)  # fmt: skip


@dataclass(frozen=True)
class Command:
    """One value for one data object. `number` ties the selection, the operation and the answers together."""

    domain: str
    node: LogicalNode
    data_object: str
    value: bool | int | float
    number: int

    @classmethod
    def at(cls, ied: Ied, reference: str, value: bool | int | float, number: int) -> "Command":
        """Raises `SclError` if there is no such control, and `ValueError` if the value does not fit it."""
        domain, _, path = reference.partition("/")
        name, _, data_object = path.partition(".")
        device = next((each for each in ied.devices if ied.domain(each) == domain), None) or ied.device(
            domain
        )
        command = cls(ied.domain(device), device.node(name), data_object, value, number)
        command.request("Oper")
        return command

    def __str__(self) -> str:
        return f"{self.domain}/{self.node.name}.{self.data_object}"

    def variable(self, name: str, fc: str = "CO") -> Variable:
        return Variable(self.domain, item_name(f"{self.node.name}.{self.data_object}.{name}", fc))

    def request(self, service: str) -> Request:
        attribute = self.node.type.attributes.get(f"{self.data_object}.{service}")
        if attribute is None or not any(part.name == "ctlVal" for part in attribute.children):
            raise SclError(f"{self} cannot be operated: it has no {service}.ctlVal in the SCL file")
        return Request([self.variable(service)], [self._encode(attribute, service)])

    def _encode(self, attribute: Attribute, path: str) -> bytes:
        if attribute.children:
            return structure(self._encode(part, f"{path}.{part.name}") for part in attribute.children)
        fields: dict[str, Value] = {
            "operTm": datetime.fromtimestamp(0, UTC),  # at once
            "orCat": _AUTOMATIC_STATION,
            "orIdent": b"EMS",
            "ctlNum": self.number,
            "T": datetime.now(UTC),
            "Test": False,
            "Check": _BOTH_CHECKS,
        }
        kind = attribute.basic_type
        value = self._value(attribute) if ".ctlVal" in path else fields.get(attribute.name)
        return encode(Variable(self.domain, self.variable(path).item, kind), value)

    def _value(self, attribute: Attribute) -> Value:
        """An analogue value may have an integer beside or in place of its float, and that is rounded."""
        whole = isinstance(self.value, float) and self.value.is_integer()
        if not abs(self.value) < 3.4e38:
            raise ValueError(f"{self} cannot hold {self.value!r}")
        if attribute.basic_type == "BOOLEAN" and self.value in (0, 1):
            return bool(self.value)
        if attribute.basic_type in ("Tcmd", "Dbpos") and self.value in range(4):
            return frozenset(bit for bit in (0, 1) if int(self.value) & 2 >> bit)
        return round(self.value) if whole or attribute.name == "i" else self.value


def operate(association: Association, command: Command, deadline: float) -> None:
    """Select if need be, operate, and wait for the termination if there is to be one."""
    association.notices.clear()
    ((model,),) = association.run([Request([command.variable("ctlModel", "CF")])], deadline)
    if isinstance(model, AccessError):
        raise RefusedError(f"{command} cannot be operated: its ctlModel cannot be read: {model}")
    if model not in (_DIRECT, _SELECT, _DIRECT_ENHANCED, _SELECT_ENHANCED):
        raise RefusedError(f"{command} cannot be operated: its control model is status-only")
    if model == _SELECT:
        ((selected,),) = association.run([Request([command.variable("SBO")])], deadline)
        if isinstance(selected, AccessError) or not selected:
            reason = selected if isinstance(selected, AccessError) else "is another client holding it?"
            raise RefusedError(f"{command} refused the selection: {_cause(association, command) or reason}")
    for service in ("SBOw", "Oper") if model == _SELECT_ENHANCED else ("Oper",):
        ((result,),) = association.run([command.request(service)], deadline)
        if isinstance(result, AccessError):
            step = "selection" if service == "SBOw" else "command"
            raise RefusedError(f"{command} refused the {step}: {_cause(association, command) or result}")
    if model in (_DIRECT_ENHANCED, _SELECT_ENHANCED):
        oper = command.variable("Oper")

        def ended() -> bool:
            names = (name for name, _ in association.notices)
            return f"{oper.domain}/{oper.item}" in names or _cause(association, command) is not None

        try:
            association.wait(ended, deadline)
        except SilentError:
            late = "in time" if time.monotonic() > deadline else "before it was cancelled"
            raise SilentError(f"{command} took the command, but did not report its end {late}") from None
        if cause := _cause(association, command):
            raise RefusedError(f"{command} could not carry out the command: {cause}")


def _cause(association: Association, command: Command) -> str | None:
    """The AddCause in the IED's LastApplError for this command, if it sent one."""
    prefix = f"{command.domain}/{command.variable('').item}"
    for notice in association.notices:
        match notice:
            case ("LastApplError", [str(name), *_, int(cause)]) if f"{name}$".startswith(prefix):
                return _ADD_CAUSES[cause] if cause in range(len(_ADD_CAUSES)) else f"AddCause {cause}"
    return None

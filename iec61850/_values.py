"""Converts between Python values and the library's.

Values cross as BER, which the library reads or writes in one call and NumPy handles in bulk.
Going through an array element by element would cost a foreign call for each.
"""

import ctypes
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iec61850._library import Pointer, lib
from iec61850.variables import Value, Variable

_ARRAY, _STRUCTURE, _BOOLEAN, _BITS, _INTEGER, _UNSIGNED = 0xA1, 0xA2, 0x83, 0x84, 0x85, 0x86
_FLOAT, _OCTETS, _VISIBLE, _UNICODE, _TIME = 0x87, 0x89, 0x8A, 0x90, 0x91

_FLOAT_HEAD, _TIME_HEAD = b"\x87\x05\x08", b"\x91\x08"
_FLOATS = np.dtype([("head", "S3"), ("value", ">f4")])
# The low word of a timestamp holds 24 bits of a second's fraction and 8 of quality.
_TIMES = np.dtype([("head", "S2"), ("seconds", ">u4"), ("low", ">u4")])
_MILLISECOND_ACCURACY = 10
_LARGEST_FLOAT = 3.4e38
_BUFFER_BYTES = 2048
_Buffer = ctypes.c_char * _BUFFER_BYTES
_BIT_COUNTS = {"Quality": 13, "Dbpos": 2, "Tcmd": 2, "Check": 2, "TrgOps": 6, "OptFlds": 10}
_ACCESS_ERRORS = (
    "object-invalidated", "hardware-fault", "temporarily-unavailable", "object-access-denied",
    "object-undefined", "invalid-address", "type-unsupported", "type-inconsistent",
    "object-attribute-inconsistent", "object-access-unsupported", "object-non-existent",
    "object-value-invalid",
)  # fmt: skip


class AccessError(int):
    """A server's reason for not reading or writing a variable. It prints in words."""

    def __str__(self) -> str:
        return _ACCESS_ERRORS[self] if 0 <= self < len(_ACCESS_ERRORS) else f"access error {int(self)}"


def largest_size(variable: Variable) -> int:
    """An upper bound on the bytes that an attribute's name and value take in a message."""
    each = _largest_element(variable.basic_type)
    return len(variable.domain) + len(variable.item) + 20 + each * (variable.count or 1)


@cache
def _largest_element(kind: str) -> int:
    if kind.startswith(("Vis", "Unicode", "Octet", "ObjRef", "Struct")):
        return 260
    return {"FLOAT32": 7, "Timestamp": 10}.get(kind, 12)


@contextmanager
def natives(pairs: Iterable[tuple[Variable, Value]]) -> Iterator[list[Pointer]]:
    """The library's form of values, freed on exit. Raises `ValueError` if one does not fit its variable."""
    pointers: list[Pointer] = []
    try:
        for variable, value in pairs:
            pointers.append(_native(variable, value))
        yield pointers
    finally:
        for pointer in pointers:
            lib.MmsValue_delete(pointer)


def _native(variable: Variable, value: Value) -> Pointer:
    if isinstance(value, str) and variable.basic_type.startswith(("Vis", "Unicode", "ObjRef")):
        # The library's BER decoder refuses an empty string.
        unicode = variable.basic_type.startswith("Unicode")
        create = lib.MmsValue_newMmsString if unicode else lib.MmsValue_newVisibleString
        pointer: Pointer | None = create(value.encode("utf-8" if unicode else "ascii"))
    else:
        encoded = encode(variable, value)
        pointer = lib.MmsValue_decodeMmsData(encoded, 0, len(encoded), None)
    if not pointer:
        raise ValueError(f"{variable} cannot hold {value!r}")
    return pointer


def python(pointer: Pointer) -> Value:
    """A copy of one of the library's values."""
    values = _decode(_encoded(pointer))
    return values[0] if values else None


def held(variable: Variable, pointer: Pointer) -> Value:
    """A copy of a value that is known to have the variable's type, which for a number is quicker."""
    if variable.count:
        return python(pointer)
    if variable.basic_type.startswith(("INT", "Enum")):
        return int(lib.MmsValue_toInt64(pointer))
    return float(lib.MmsValue_toDouble(pointer)) if variable.basic_type == "FLOAT32" else python(pointer)


def python_list(pointer: Pointer) -> Value:
    """A copy of a read's results: a list, even if they are all floats and so look like one array."""
    data = _encoded(pointer)
    return _decode(bytes([_STRUCTURE]) + data[1:])[0] if data.startswith(bytes([_ARRAY])) else None


def _encoded(pointer: Pointer) -> bytes:
    size = lib.MmsValue_encodeMmsData(pointer, None, 0, False)
    # ctypes makes a class for each length of buffer, which costs more than the encoding.
    buffer = (_Buffer if size <= _BUFFER_BYTES else ctypes.c_char * size)()
    return bytes(memoryview(buffer)[: lib.MmsValue_encodeMmsData(pointer, buffer, 0, True)])


def encode(variable: Variable, value: Value) -> bytes:
    kind = variable.basic_type
    match value:
        case np.ndarray() if value.shape == (variable.count,) and kind in ("FLOAT32", "Timestamp"):
            return _tagged(_ARRAY, _floats(value) if kind == "FLOAT32" else _times(value))
        case _ if variable.count:
            pass
        case bool() if kind == "BOOLEAN":
            return _tagged(_BOOLEAN, bytes([value]))
        case int() if kind == "Enum" or kind.startswith("INT"):
            unsigned, bits = kind.endswith("U"), 8 if kind == "Enum" else int(kind.strip("INTU"))
            if 0 <= value + (0 if unsigned else 2 ** (bits - 1)) < 2**bits:
                content = value.to_bytes(max(value, ~value).bit_length() // 8 + 1, signed=True)
                return _tagged(_UNSIGNED if unsigned else _INTEGER, content)
        case int() | float() if kind == "FLOAT32":
            if abs(value) < _LARGEST_FLOAT:
                return _FLOAT_HEAD + struct.pack(">f", value)
            return _floats(np.array([value]))
        case int() | float() if kind == "FLOAT64":
            return _tagged(_FLOAT, struct.pack(">Bd", 11, value))
        case datetime() if kind == "Timestamp":
            return _time(round(value.timestamp() * 1000))
        case frozenset() if kind in _BIT_COUNTS:
            return _bits(value, _BIT_COUNTS[kind])
        case bytes() if kind.startswith(("Octet", "EntryID")):
            return _tagged(_OCTETS, value)
        case bytes() if kind == "Struct" and value.startswith(bytes([_STRUCTURE])):
            return value
    raise ValueError(f"{variable} cannot hold {value!r}")


def structure(parts: Iterable[bytes]) -> bytes:
    """The value to write to a structure, from its encoded parts."""
    return _tagged(_STRUCTURE, b"".join(parts))


def _tagged(tag: int, content: bytes) -> bytes:
    size = len(content)
    return bytes([tag]) + (bytes([size]) if size < 128 else b"\x83" + size.to_bytes(3)) + content


@lru_cache(maxsize=64)
def _bits(on: frozenset[int], count: int) -> bytes:
    flags = [bit in on for bit in range(count)]
    return _tagged(_BITS, bytes([-count % 8]) + np.packbits(flags).tobytes())


@lru_cache(maxsize=4)  # the measurements of one update share their time
def _time(milliseconds: int) -> bytes:
    return _times(np.array([milliseconds], "datetime64[ms]"))


def _floats(values: NDArray[Any]) -> bytes:
    records = np.empty(len(values), _FLOATS)
    with np.errstate(over="ignore"):
        records["head"], records["value"] = _FLOAT_HEAD, values
    return records.tobytes()


def _times(values: NDArray[Any]) -> bytes:
    seconds, milliseconds = np.divmod(values.astype("datetime64[ms]").astype(np.int64), 1000)
    if seconds.min() < 0 or seconds.max() >= 2**32:
        raise ValueError("IEC 61850 timestamps run from 1970 to 2106")
    records = np.empty(len(values), _TIMES)
    records["head"], records["seconds"] = _TIME_HEAD, seconds
    records["low"] = (milliseconds * 2**24 // 1000) << 8 | _MILLISECOND_ACCURACY
    return records.tobytes()


def _decode(data: bytes) -> list[Value]:
    values, position = [], 0
    while position < len(data):
        tag, size = data[position : position + 2]
        position += 2
        if size > 127:
            width = size - 128
            size = int.from_bytes(data[position : position + width])
            position += width
        values.append(_value(tag, data[position : position + size]))
        position += size
    return values


def _value(tag: int, content: bytes) -> Value:
    if tag == _ARRAY and _all_like(content, _FLOATS, _FLOAT_HEAD):
        with np.errstate(invalid="ignore"):
            return np.frombuffer(content, _FLOATS)["value"].astype(np.float64)
    if tag == _ARRAY and _all_like(content, _TIMES, _TIME_HEAD):
        return _instants(content).copy()
    if tag in (_ARRAY, _STRUCTURE):
        return _decode(content)
    if tag == _BOOLEAN:
        return any(content)
    if tag in (_INTEGER, _UNSIGNED):
        return int.from_bytes(content, signed=tag == _INTEGER)
    if tag == _FLOAT and len(content) in (5, 9):
        return float(struct.unpack(">f" if len(content) == 5 else ">d", content[1:])[0])
    if tag in (_VISIBLE, _UNICODE):
        return content.decode(errors="replace")
    if tag == _BITS:
        bits = range(8 * len(content) - 8)
        return frozenset(bit for bit in bits if content[1 + bit // 8] & 0x80 >> bit % 8)
    if tag == _TIME:
        return datetime.fromtimestamp(round(int.from_bytes(content[:7]) / 2**24, 3), UTC)
    return None if tag == 0x80 else content


def _all_like(content: bytes, layout: np.dtype[np.void], head: bytes) -> bool:
    """Whether an array has elements, and all of this layout."""
    count, rest = divmod(len(content), layout.itemsize)
    heads = [content[at :: layout.itemsize].count(byte) for at, byte in enumerate(head)]
    return count > 0 and not rest and min(heads) == count


@lru_cache(maxsize=4)  # every device is sent the same slots, round after round
def _instants(content: bytes) -> NDArray[Any]:
    times = np.frombuffer(content, _TIMES)
    milliseconds = ((times["low"] >> 8).astype(np.int64) * 1000 + 2**23) >> 24
    return np.asarray((times["seconds"].astype(np.int64) * 1000 + milliseconds).view("M8[ms]"))

"""The library does not give its sockets away, so they are found among the process's own."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def connections() -> Iterator[tuple[socket.socket, tuple[str, int], tuple[str, int]]]:
    """Each connected socket, on loan until the next, with its own address and its peer's."""
    for entry in Path("/proc/self/fd").glob("*"):
        with suppress(OSError):
            if str(entry.readlink()).startswith("socket:"):
                with socket.fromfd(int(entry.name), socket.AF_INET, socket.SOCK_STREAM) as found:
                    yield found, found.getsockname(), found.getpeername()


def hang_up(port: int, peer: tuple[str, int]) -> None:
    """End a connection to one of our ports, and discard what it has sent."""
    for found, near, far in connections():
        if far == peer and near[1] == port:
            with suppress(OSError):
                found.shutdown(socket.SHUT_RDWR)
                while found.recv(65536, socket.MSG_DONTWAIT):
                    pass

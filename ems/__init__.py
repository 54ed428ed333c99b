"""Distributed optimal power flow for microgrids, negotiated over IEC 61850.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ems.errors import EmsError, InfeasibleError, InputError, NoPlanError, NotConvergedError, UnreachableError

if TYPE_CHECKING:
    from ems.api import Plan, Tls, commit, load_site, plan, read_plan

__all__ = [
    "EmsError",
    "InfeasibleError",
    "InputError",
    "NoPlanError",
    "NotConvergedError",
    "Plan",
    "Tls",
    "UnreachableError",
    "commit",
    "load_site",
    "plan",
    "read_plan",
]


def __getattr__(name: str) -> object:
    """Load the numerics at first use, so that `ems --help` need not wait for them."""
    if name not in __all__:
        raise AttributeError(f"module 'ems' has no attribute {name!r}")
    return getattr(import_module("ems.api"), name)

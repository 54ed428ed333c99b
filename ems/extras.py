"""Heavy libraries, which a controller box installs only if it uses them."""

from importlib.util import find_spec

_LIBRARIES = {"ac": ("casadi", "pymoo"), "weather": ("pvlib",)}


def missing_extra(extra: str, purpose: str) -> str:
    """What to tell the user if an extra is not installed, or else nothing. It imports nothing."""
    missing = " and ".join(name for name in _LIBRARIES[extra] if find_spec(name) is None)
    return missing and f"{purpose} needs {missing}; install with: pip install 'microgrid-ems[{extra}]'"

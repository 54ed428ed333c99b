"""Other tools' feeders as sites."""

from pathlib import Path

from ems.errors import InputError, Problem
from ems.importing.matpower import read_matpower
from ems.importing.pandapower_json import read_pandapower
from ems.importing.sketch import Sketch
from ems.site.text import decode, read_bytes


def read_feeder(path: Path) -> Sketch:
    """Read a pandapower JSON network or a MATPOWER case. Nothing in the file is executed."""
    text = decode(read_bytes(path), path)
    try:
        return read_pandapower(text, path) if text.lstrip().startswith("{") else read_matpower(text, path)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(Problem(f"not a whole pandapower network or MATPOWER case: {cause}", path)) from None

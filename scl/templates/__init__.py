"""The IED templates."""

from importlib.resources import files

from scl.model import Ied
from scl.reader import parse


def controller_template(points: int) -> Ied:
    """A local controller's IED, with arrays of `points` values in its schedules."""
    text = files(__name__).joinpath("controller.icd").read_bytes()
    return parse(text.replace(b'count="100"', b'count="%d"' % points)).ieds[0]


def breaker_template() -> Ied:
    """An IED with a breaker's position and the power through it."""
    return parse(files(__name__).joinpath("breaker.icd").read_bytes()).ieds[0]

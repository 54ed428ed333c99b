"""`/`: the service as an operator sees it."""

from ems.service.health import Health
from ems.service.status import Status


def live_html(status: Status, health: Health) -> str:
    return f"<!doctype html><p>{health.state}"

"""Sites for tests: a built-in one with changes, or a small one written on the spot."""

from datetime import UTC, datetime, timedelta

import yaml

import ems
from simulators.builtin import SITES

MIDNIGHT = datetime(2026, 7, 15, tzinfo=UTC)


def plan_guangdong(folder, *, base="guangdong", site=None, devices=None, **options):
    """`site` changes the site's mapping in place, and `devices` gives new keys by device name."""
    SITES[base].copy_to(folder)
    if site:
        _edit(folder / "site.yaml", site)
    for name, keys in (devices or {}).items():
        _edit(folder / f"devices/{name}.yaml", lambda device, keys=keys: device.update(keys))
    return ems.plan(ems.load_site(folder), start=SITES[base].start, **options)


def quiet_zone():
    """A time zone in which the next hour is at least 30 minutes off, so that no slot begins during a test."""
    return "UTC" if datetime.now(UTC).minute < 30 else "Asia/Kolkata"


def write_site(folder, devices, *, steps, step_minutes=60, grid=None, network=None, buses=None, **more):
    """A site from `MIDNIGHT`, on one bus unless it is given lines. A tuple of numbers becomes a series."""
    folder.mkdir(parents=True, exist_ok=True)

    def with_series(value, name):
        if isinstance(value, dict):
            return {key: with_series(inner, f"{name}-{key}") for key, inner in value.items()}
        if not isinstance(value, tuple):
            return value
        times = (MIDNIGHT + timedelta(minutes=slot * step_minutes) for slot in range(len(value)))
        rows = "".join(f"{time.isoformat()},{number}\n" for time, number in zip(times, value, strict=True))
        (folder / f"{name}.csv").write_text("time,value\n" + rows)
        return {"file": f"{name}.csv", "column": "value"}

    for name, device in devices.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(with_series(device, name)))
    site = {
        "name": "test",
        "timezone": "UTC",
        "horizon": {"step_minutes": step_minutes, "steps": steps},
        "grid": {"bus": 0, "price_per_kwh": 0.1, **(grid or {})},
        "network": {"nominal_kv": 0.4, **(network or {})},
        "devices": [
            {"name": name, "bus": (buses or {}).get(name, 0), "settings": f"{name}.yaml"} for name in devices
        ],
        **more,
    }
    (folder / "site.yaml").write_text(yaml.safe_dump(with_series(site, "site")))
    return folder / "site.yaml"


def plan_small(folder, devices, *, method="admm", islanded=False, start=MIDNIGHT, **keys):
    site = ems.load_site(write_site(folder, devices, **keys))
    return ems.plan(site, start=start, method=method, islanded=islanded)


def _edit(path, change):
    document = yaml.safe_load(path.read_text())
    change(document)
    path.write_text(yaml.safe_dump(document))

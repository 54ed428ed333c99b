import json

import numpy as np
import pytest

import ems
from simulators.builtin import SITES


@pytest.mark.parametrize("method", ["admm", "ac"])
def test_every_car_leaves_full_at_the_central_cost(run, tmp_path, method):
    assert "Committed to 8 devices" in run(f"ems-sim run almeria --method {method} --out out").stdout
    plan = json.loads((tmp_path / "out/plan.json").read_text())
    for number, share in enumerate((0.4, 0.3, 0.6, 0.7), 1):
        kw = np.array(plan["devices"][f"car{number}"]["p_kw"])
        assert np.r_[kw[:8], kw[18:]] == pytest.approx(0, abs=1e-3)
        assert 24 * share + np.where(kw > 0, 0.95 * kw, kw / 0.95).sum() == pytest.approx(24, abs=0.01)
    site = SITES["almeria"]
    central = ems.plan(ems.load_site(site.path), start=site.start, method="central")
    cost = plan["grid_cost"] + sum(device["cost"] for device in plan["devices"].values())
    assert cost == pytest.approx(central.total_cost, rel=0.001)

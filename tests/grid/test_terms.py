"""Each of the network's costs and limits, on a site small enough to work on paper."""

from datetime import timedelta

import numpy as np
import pytest

from ems.errors import InfeasibleError
from tests.sites import MIDNIGHT, plan_guangdong, plan_small

default_and_central = pytest.mark.parametrize("method", ["admm", "central", "ac"])
every_method = pytest.mark.parametrize("method", ["admm", "central", "pcpm", "ac"])

TABLE_2 = [[1, 2, "1/3", 3], ["1/2", 1, "1/5", 2], [3, 5, 1, 10], ["1/3", "1/2", "1/10", 1]]


def load(kw, cost=0.005, factor=1.0):
    """At the price λ it sheds λ / (2·cost) kW, which is 100·λ by default."""
    keys = {"max_shed_fraction": 1, "shed_cost_per_kw2h": cost, "power_factor": factor}
    return {"type": "load", "forecast_kw": kw, **keys}


def firm(kw, factor=1.0):
    return {"type": "load", "forecast_kw": kw, "max_shed_fraction": 0, "power_factor": factor}


def generator(per_kwh=0.0):
    """At the price λ it gives 1000·(λ − per_kwh) kW."""
    return {"type": "generator", "max_kw": 300, "cost_per_kwh": per_kwh, "cost_per_kw2h": 0.0005}


def line(**keys):
    return {"from": 0, "to": 1, "r_ohm": 0.04, "x_ohm": 0, **keys}


def plan(folder, method, devices, steps=1, **keys):
    return plan_small(folder, devices, method=method, steps=steps, **keys)


def far(folder, method, device, network, **keys):
    return plan(folder, method, {"far": device}, buses={"far": 1}, network=network, **keys)


@default_and_central
def test_the_import_limit_raises_the_price_until_enough_is_shed(tmp_path, method):
    made = plan(tmp_path, method, {"a": load((100, 50))}, 2, grid={"max_import_kw": 60})
    assert made.grid.p_kw == pytest.approx([60, 40], abs=0.05)
    assert made.buses["0"].price_per_kwh == pytest.approx([0.4, 0.1], rel=0.01)


@default_and_central
def test_the_export_limit_holds_a_generator_back(tmp_path, method):
    made = plan(tmp_path, method, {"a": firm(10), "g": generator()}, grid={"max_export_kw": 30})
    assert made.devices["g"].p_kw == pytest.approx([-40], abs=0.05)


@default_and_central
def test_between_the_two_prices_the_site_supplies_itself(tmp_path, method):
    devices = {"a": firm((10, 70, 150)), "g": generator()}
    made = plan(tmp_path, method, devices, 3, grid={"export_price_per_kwh": 0.04})
    assert made.devices["g"].p_kw == pytest.approx([-40, -70, -100], abs=0.1)
    assert made.grid_cost == pytest.approx(-30 * 0.04 + 50 * 0.1, abs=0.02)


@default_and_central
def test_an_export_price_above_the_import_price_is_paid_only_for_export(tmp_path, method):
    devices = {"a": firm((10, 280)), "g": generator()}
    made = plan(tmp_path, method, devices, 2, grid={"export_price_per_kwh": 0.2})
    assert made.devices["g"].p_kw == pytest.approx([-200, -100], abs=0.1)
    assert made.grid_cost == pytest.approx(-190 * 0.2 + 180 * 0.1, abs=0.03)


@every_method
def test_a_quadratic_cost_raises_the_marginal_price_and_a_fixed_one_only_the_bill(tmp_path, method):
    # P = 100 − 100·(0.1 + 0.004·P) − 1000·(0.004·P − 0.01)
    grid = {"cost_per_kw2h": 0.002, "fixed_cost_per_h": 3}
    made = plan(tmp_path, method, {"a": load(100), "g": generator(0.11)}, 2, step_minutes=30, grid=grid)
    p = 100 / 5.4
    # A negotiation may stop within 0.1% of the ratings, and PCPM comes that close to using it all.
    assert made.grid.p_kw == pytest.approx([p, p], abs=0.4 if method == "pcpm" else 0.05)
    assert made.grid_cost == pytest.approx(3 + 0.1 * p + 0.002 * p**2, rel=0.015)


@default_and_central
@pytest.mark.parametrize(("billed", "peak", "charge"), [(0, 65, 19.5), (72, 72, 0), (200, 90, 0)])
def test_the_demand_charge_shaves_only_what_is_not_billed_yet(tmp_path, method, billed, peak, charge):
    # Unshaved, the import is 90, 100 and 40 kW. Over half an hour each kW shaved adds 0.005 to the worth of
    # the next, so 0.005·(90 − peak + 100 − peak) = 0.3.
    grid = {"demand_charge": {"cost_per_kw": 0.3, "billed_peak_kw": billed}}
    made = plan(tmp_path, method, {"a": load((100, 110, 50))}, 3, step_minutes=30, grid=grid)
    expected = np.minimum([90, 100, 40], max(peak, billed))
    assert made.grid.p_kw == pytest.approx(expected, abs=0.1)
    assert made.grid_cost == pytest.approx(0.05 * expected.sum() + charge, abs=0.05)


def test_a_demand_charge_that_no_import_is_worth_gives_the_cost_of_the_island(tmp_path):
    made = plan_guangdong(tmp_path, site=lambda site: site["grid"].update(demand_charge={"cost_per_kw": 15}))
    assert made.total_cost == pytest.approx(7730.24, rel=0.001)


@default_and_central
def test_a_new_month_has_a_peak_of_its_own(tmp_path, method):
    grid = {"demand_charge": {"cost_per_kw": 0.3, "billed_peak_kw": 200}, "cost_per_kw2h": 1e-9}
    start = MIDNIGHT + timedelta(days=16, hours=21)
    made = plan(tmp_path, method, {"a": load(100)}, 2, start=start, grid=grid, timezone="Europe/Madrid")
    assert made.grid.p_kw == pytest.approx([90, 60], abs=0.1)


@default_and_central
@pytest.mark.parametrize(
    ("grid", "weights", "kw", "bill"),
    [
        ({"max_kvar": 30}, {}, 40, 4),
        ({"min_kvar": 72}, {}, 96, 9.6),
        ({"reactive_cost_per_kvarh": 0.2}, {}, 75, 75 * 0.25),
        ({"reactive_price_per_kvarh": -0.04}, {}, 93, 93 * 0.07),
        (
            {"reactive_cost_per_kvarh": 0.2},
            {"objectives": {"operating_cost": 2, "reactive_power": 4}},
            60,
            15,
        ),
        ({"reactive_cost_per_kvarh": 0.2}, {"pairwise": TABLE_2}, 81.57, 81.57 * 0.25),
    ],
)
def test_reactive_terms_steer_a_load_that_draws_three_kvar_with_four_kw(
    tmp_path, method, grid, weights, kw, bill
):
    made = plan(tmp_path, method, {"a": load(100, factor=0.8)}, grid=grid, weights=weights)
    assert made.grid.p_kw == pytest.approx([kw], abs=0.1)
    assert made.grid_cost == pytest.approx(bill, abs=0.03)


@default_and_central
def test_the_power_factor_limit_holds_in_both_directions(tmp_path, method):
    # The firm load's 75 kvar need 100 kW either way. Left alone, the import would be 95 and −90 kW.
    sun = {"type": "pv", "forecast_kw": (20, 270), "curtailable": False}
    devices = {"a": firm(100, 0.8), "sun": sun, "b": load((25, 90))}
    made = plan(tmp_path, method, devices, 2, grid={"min_power_factor": 0.8})
    assert made.grid.p_kw == pytest.approx([100, -100], abs=0.1)


@default_and_central
@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
def test_a_line_carries_no_more_than_its_current(tmp_path, method, ends):
    limited = line(max_a=100) | dict(zip(("from", "to"), ends, strict=True))
    made = far(tmp_path, method, load(100), {"lines": [limited]})
    assert made.grid.p_kw == pytest.approx([3**0.5 * 0.4 * 100], abs=0.05)
    assert made.losses_kw == pytest.approx([3 * 0.04 * 100**2 / 1000], abs=0.005)


@default_and_central
def test_a_transformer_is_loaded_no_more_than_its_limit(tmp_path, method):
    transformer = {"from": 0, "to": 1, "rated_kva": 100, "from_kv": 10, "to_kv": 0.4, "uk_percent": 2}
    transformer |= {"copper_loss_percent": 2, "max_loading_percent": 50, "tap": 0.98}
    made = far(tmp_path, method, load(100), {"nominal_kv": 10, "transformers": [transformer]})
    assert made.grid.p_kw == pytest.approx([50], abs=0.05)


@default_and_central
@pytest.mark.parametrize("rate", [100, 2000])
def test_voltage_deviation_is_traded_against_shedding(tmp_path, method, rate):
    # On a line without reactance, V = (1 + √(1 − 4·r·p)) / 2 and the grid gives p / V.
    p = np.arange(0, 100, 0.001)
    voltage = (1 + np.sqrt(1 - 4 * 0.04 / 160 * p)) / 2
    bill = 0.1 * p / voltage + rate * np.maximum(0.99**2 - voltage**2, 0)
    best = (bill + 0.005 * (100 - p) ** 2).argmin()
    band = {"below_pu": 0.99, "above_pu": 1.01, "cost_per_pu2h": rate}
    made = far(tmp_path, method, load(100), {"lines": [line()], "voltage_deviation": band})
    assert made.devices["far"].p_kw == pytest.approx([p[best]], abs=0.1)
    assert made.grid_cost == pytest.approx(bill[best], abs=0.05)


@default_and_central
@pytest.mark.parametrize(
    ("device", "grid", "keys", "words"),
    [
        (
            firm((10, 80)),
            {"max_import_kw": 50},
            {},
            r"import at bus 0 is 30.00 kW above max_import_kw \(50\)",
        ),
        (firm((10, 80), 0.8), {"max_kvar": 50}, {}, r"reactive import at bus 0 is 10.00 kvar above max_kvar"),
        (firm((80, 40), 0.8), {"min_kvar": 50}, {}, r"reactive import at bus 0 is 20.00 kvar below min_kvar"),
        (
            firm((0, 80), 0.6),
            {"min_power_factor": 0.8},
            {},
            r"reactive power at bus 0 is 46.67 kvar above what",
        ),
        (firm((10, 80)), {}, {"max_a": 100}, r"current in line 0 - 1 is 15.47 A above max_a"),
        (
            {"type": "pv", "forecast_kw": (10, 80), "curtailable": False},
            {"max_export_kw": 50},
            {},
            r"export at bus 0 is 30.00 kW above max_export_kw",
        ),
    ],
)
def test_a_limit_that_cannot_be_kept_is_named_with_place_slot_and_amount(
    tmp_path, method, device, grid, keys, words
):
    with pytest.raises(InfeasibleError, match=r"at 2026-07-15T01:00\+00:00 the " + words):
        far(tmp_path, method, device, {"lines": [line(r_ohm=1e-6, **keys)]}, steps=2, grid=grid)

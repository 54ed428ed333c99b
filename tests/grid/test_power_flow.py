"""Transformers, line charging and meshes, against pandapower."""

import numpy as np
import pandapower
import pytest

import ems
from ems.grid.feeder import Feeder
from ems.grid.powerflow import power_flow
from tests.sites import plan_small, write_site

KV = {"0": 20, "1": 20, "2": 0.4, "3": 0.4, "4": 6}
CABLE = {"from": "1", "to": "0", "r_ohm": 4, "x_ohm": 3, "charging_us": 300, "max_a": 50}
STREET = {"from": "2", "to": "3", "r_ohm": 0.02, "x_ohm": 0.01, "charging_us": 9000, "max_a": 900}
RATING = {"rated_kva": 630, "uk_percent": 5, "copper_loss_percent": 1.2, "max_loading_percent": 100}
DOWN = {"from": "1", "to": "2", "from_kv": 20, "to_kv": 0.4, "tap": 0.975, "shift_deg": 150, **RATING}
UP = {"from": "4", "to": "3", "from_kv": 6, "to_kv": 0.4, "tap": 1.025, **RATING}
TIE = {"from": "0", "to": "3", "from_kv": 20, "to_kv": 0.4, "tap": 1.01, "shift_deg": 148, **RATING}
RADIAL = {"nominal_kv": 20, "lines": [CABLE, STREET], "transformers": [DOWN, UP]}
MESHED = RADIAL | {"transformers": [DOWN, UP, TIE]}
SECOND = {"other_buses": [{"bus": "1", "voltage_pu": 1.01, "angle_deg": -0.5}]}
CASES = pytest.mark.parametrize(("network", "grid"), [(RADIAL, {}), (MESHED, {}), (MESHED, SECOND)])


def by_pandapower(network, grid, kva):
    net = pandapower.create_empty_network()
    for bus, kv in KV.items():
        pandapower.create_bus(net, kv, index=int(bus))
        pandapower.create_load(net, int(bus), kva.get(bus, 0).real / 1000, kva.get(bus, 0).imag / 1000)
    pandapower.create_ext_grid(net, 0)
    for point in grid.get("other_buses", ()):
        pandapower.create_ext_grid(net, int(point["bus"]), point["voltage_pu"], point["angle_deg"])
    for each in network["lines"]:
        nanofarad = each["charging_us"] * 1000 / (2 * np.pi * 50)
        circuit = each["r_ohm"], each["x_ohm"], nanofarad, each["max_a"] / 1000
        pandapower.create_line_from_parameters(net, int(each["from"]), int(each["to"]), 1, *circuit)
    for each in network["transformers"]:
        pandapower.create_transformer_from_parameters(
            net,
            *(int(each["from"]), int(each["to"]), each["rated_kva"] / 1000, each["from_kv"], each["to_kv"]),
            *(each["copper_loss_percent"], each["uk_percent"], 0, 0, each.get("shift_deg", 0)),
            tap_side="hv",
            tap_neutral=0,
            tap_pos=round(1000 * (each["tap"] - 1)),
            tap_step_percent=0.1,
            tap_changer_type="Ratio",
        )
    pandapower.runpp(net, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-10, numba=False)
    return net


def feeder_of(folder, network, grid):
    path = write_site(folder, {"a": {}}, steps=1, network=network, grid=grid)
    return Feeder.of(ems.load_site(path))


@CASES
def test_the_power_flow_agrees_with_pandapower(tmp_path, network, grid):
    feeder = feeder_of(tmp_path, network, grid)
    kva = {"0": 5 + 1j, "1": 300 + 90j, "2": 120 + 40j, "3": -60 + 10j, "4": 150 + 50j}
    flow = power_flow(feeder, np.array([[[kva[bus].real], [kva[bus].imag]] for bus in feeder.buses]))
    net = by_pandapower(network, grid, kva)
    buses = net.res_bus.loc[[int(bus) for bus in feeder.buses]]
    expected = buses.vm_pu.to_numpy() * np.exp(1j * np.radians(buses.va_degree.to_numpy()))
    assert flow.voltage[:, 0] == pytest.approx(expected, abs=1e-8)
    assert flow.grid[0] == pytest.approx(
        1000 * complex(*net.res_ext_grid[["p_mw", "q_mvar"]].sum()), abs=1e-4
    )
    loading = np.zeros(len(feeder.branches))
    np.maximum.at(loading, feeder.gauges.branch, 100 * flow.readings[feeder.current_rows, 0] ** 0.5)
    assert sorted(loading) == pytest.approx(
        sorted([*net.res_line.loading_percent, *net.res_trafo.loading_percent])
    )


@CASES
def test_the_gradient_holds_on_any_network(tmp_path, network, grid):
    feeder, random = feeder_of(tmp_path, network, grid), np.random.default_rng(0)
    power, move = random.normal(40, 60, (2, 5, 2, 8))
    mix = random.normal(size=(feeder.reading_count, 8))
    mix[feeder.voltage_rows.start :] *= 1000
    ahead, behind = (power_flow(feeder, power + step * move).readings for step in (1e-3, -1e-3))
    gradient = power_flow(feeder, power).gradient(mix, np.arange(8))
    assert (gradient * move).sum(axis=(0, 1)) == pytest.approx(
        (mix * (ahead - behind)).sum(axis=0) / 2e-3, rel=1e-3
    )


@pytest.mark.parametrize(
    ("method", "max_a"),
    [("admm", 50), ("central", 50), ("pcpm", 50), ("admm", 4), ("central", 4)],
)
def test_a_plan_through_taps_and_cables_is_the_best_that_pandapower_finds(tmp_path, method, max_a):
    network = RADIAL | {"lines": [CABLE | {"max_a": max_a}, STREET], "voltage_max_pu": 1.1}
    mill = {"type": "load", "forecast_kw": 250, "max_shed_fraction": 1, "shed_cost_per_kw2h": 0.001}
    made = plan_small(
        tmp_path,
        {"mill": mill | {"power_factor": 1}},
        method=method,
        steps=1,
        network=network,
        buses={"mill": "4"},
    )

    def cost(kw):
        net = by_pandapower(network, {}, {"4": complex(kw)})
        within = net.res_line.loading_percent.max() < 100.05
        return 100 * net.res_ext_grid.p_mw[0] + 0.001 * (250 - kw) ** 2 if within else np.inf

    kw = made.devices["mill"].p_kw[0]
    assert made.total_cost == pytest.approx(cost(kw))
    assert cost(kw) < min(cost(kw - 0.6), cost(kw + 0.6))
    assert made.relaxation_gap_kw < 0.02

import itertools

import cvxpy as cp
import numpy as np
import pytest

import ems
from ems.grid.boxqp import minimise_in_box
from ems.grid.branchflow import BranchFlow
from ems.grid.clearing import Clearing
from ems.grid.powerflow import power_flow
from ems.grid.terms import network_terms
from simulators.synthetic import START, write_synthetic_site


def random_network(folder, seed, islanded=False):
    site = ems.load_site(write_synthetic_site(folder, seed, peak_kw=1000, buses=12, devices=12))
    return network_terms(site, site.horizon_from(START), islanded, 1000), np.random.default_rng(seed)


def test_the_gradient_matches_finite_differences(tmp_path):
    terms, random = random_network(tmp_path, 0)
    power, move = random.normal(40, 60, (2, 12, 2, 24))
    mix = random.normal(size=(terms.feeder.reading_count, 24))
    mix[terms.feeder.voltage_rows] *= 1000
    ahead, behind = (power_flow(terms.feeder, power + step * move).readings for step in (1e-3, -1e-3))
    gradient = power_flow(terms.feeder, power).gradient(mix, np.arange(24))
    expected = (mix * (ahead - behind)).sum(axis=0) / 2e-3
    np.testing.assert_allclose((gradient * move).sum(axis=(0, 1)), expected, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("islanded", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_network_step_agrees_with_the_cone_model(tmp_path, seed, islanded):
    terms, random = random_network(tmp_path, seed, islanded)
    wish = random.uniform([[150], [0]], [[400], [100]], (12, 2, 24))
    elasticity = random.uniform(20, 100, wish.shape) / terms.price_scale
    clear = Clearing(terms)
    for _ in range(5):
        cleared = clear(wish, elasticity, 0 * wish)

    p, q = (100 * cp.Variable((12, 24)) for _ in range(2))
    network = BranchFlow(terms, p, q, 1000)
    regret = sum(
        cp.sum_squares(cp.multiply(x - wish[:, row], (2 * elasticity[:, row]) ** -0.5))
        for row, x in enumerate((p, q))
    )
    money = 1000 * terms.price_scale
    cp.Problem(cp.Minimize((network.cost + regret) / money), network.constraints).solve(cp.CLARABEL)
    np.testing.assert_allclose(cleared.power, np.stack([p.value, q.value], axis=1), atol=0.05)
    np.testing.assert_allclose(cleared.price[:, 0], money * network.price_per_kwh(), rtol=2e-3)


def test_box_programmes_match_a_search_of_all_faces():
    random = np.random.default_rng(1)
    root = random.normal(size=(60, 3, 3))
    hessian, linear = root @ root.transpose(0, 2, 1), random.normal(0, 2, (60, 3))
    low, high = -random.random((60, 3)), random.random((60, 3))
    found = minimise_in_box(hessian, linear, low, high, np.zeros((60, 3)))
    for h, c, bottom, top, x in zip(hessian, linear, low, high, found, strict=True):
        points = []
        for sides in map(np.array, itertools.product((-1, 0, 1), repeat=3)):
            point, free = np.where(sides < 0, bottom, top) * (sides != 0), sides == 0
            point[free] = np.linalg.solve(h[free][:, free], -(c + h @ point)[free])
            points.append(np.clip(point, bottom, top))
        np.testing.assert_allclose(x, min(points, key=lambda y: y @ h @ y / 2 + c @ y), atol=1e-5)

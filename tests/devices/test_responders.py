"""Every fast answer is as good as the one that CVXPY finds from the device's model."""

import cvxpy as cp
import numpy as np
import pytest

import ems
from ems.api import load_devices
from ems.exchange import Offer, Rules
from simulators.synthetic import START, write_synthetic_site


def assert_best_answer(device, offer, schedule):
    rating, horizon = device.rating_kw, offer.horizon
    x = cp.Variable(offer.price.shape)
    power = rating * x
    model = device.model(horizon, offer.rules, power[0], power[1])
    terms = cp.multiply(offer.price, power) + cp.multiply(offer.weight / 2, cp.square(power - offer.target))
    money = rating * np.abs(offer.price).sum()
    objective = (model.cost + horizon.slot_hours * cp.sum(terms)) / money
    best = cp.Problem(cp.Minimize(objective), model.constraints).solve(cp.CLARABEL)
    answer = np.array([schedule.p_kw, schedule.q_kvar]) / rating
    # Held to the answer, the model must still be feasible, and no dearer.
    held = cp.Problem(cp.Minimize(objective), [*model.constraints, cp.abs(x - answer) <= 1e-5])
    assert held.solve(cp.CLARABEL) == pytest.approx(best, abs=2e-6)


def random_offer(random, horizon, rules, rating, level):
    shape = (2, horizon.steps)
    price = level * random.normal([[1], [0]], [[random.choice([0.02, 1])], [0.3]], shape)
    weight = level / rating * 10 ** random.uniform(-2, 1, shape)
    return Offer(horizon, price, rating * random.normal(0, random.choice([0.02, 0.7]), shape), weight, rules)


@pytest.mark.parametrize("seed", range(4))
def test_answers_to_random_offers_match_the_models(tmp_path, seed):
    random = np.random.default_rng(seed)
    path = write_synthetic_site(tmp_path, seed, peak_kw=10 ** (1 + seed), buses=2, devices=8, step_minutes=30)
    site = ems.load_site(path)
    horizon = site.horizon_from(START)
    rules = Rules(rationing_per_kwh=seed % 2 * 0.3 * site.grid.price_per_kwh.peak)
    for device in load_devices(site).values():
        respond = device.responder(horizon, rules)
        for _ in range(3):
            offer = random_offer(random, horizon, rules, device.rating_kw, site.grid.price_per_kwh.peak)
            assert_best_answer(device, offer, respond(offer))

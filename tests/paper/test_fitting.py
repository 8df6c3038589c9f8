"""The studies' statistics recover what is known, and their errors are honest."""

from itertools import combinations

import numpy as np
import pytest

from scripts.paper.figures import Curve
from scripts.paper.fitting import Measured, PowerLaw, mean_squared_error

X = 4.0 ** np.arange(5)


def test_an_exact_power_law_is_recovered():
    law = PowerLaw.fit(X, [Measured(3 * x**-0.8) for x in X])
    assert (law.factor, law.slope.value, law.slope.error) == pytest.approx((3, -0.8, 0), abs=1e-9)


def test_an_inverted_curve_gives_the_rate_of_x_against_y():
    curve = Curve("", X, [Measured(x**-0.8, 0.1 * x**-0.8) for x in X], inverted=True)
    assert curve.rate.value == pytest.approx(-1.25)
    assert curve.rate.error == pytest.approx(curve.law.slope.error * 1.25**2)


def test_noisy_slopes_scatter_about_the_truth_by_their_stated_error():
    random, relative = np.random.default_rng(1), np.array([0.02, 0.02, 0.05, 0.1, 0.2])
    slopes = []
    for _ in range(400):
        y = X**-1.2 * np.exp(relative * random.standard_normal(5))
        slopes.append(PowerLaw.fit(X, list(map(Measured, y, y * relative))).slope)
    values, errors = np.array([(slope.value, slope.error) for slope in slopes]).T
    assert abs(values.mean() + 1.2) < 4 * values.std() / 20
    assert 0.85 < errors.mean() / values.std() < 1.35


def test_a_bent_curve_has_a_larger_error_than_a_straight_one():
    straight, bent = (
        PowerLaw.fit(X, [Measured(y, 0.01 * y) for y in 1 / X + floor]) for floor in (0, 0.05)
    )
    assert bent.slope.error > 10 * straight.slope.error


def test_the_mean_squared_error_is_the_average_over_all_groups():
    rows, exact = np.random.default_rng(2).standard_normal((7, 2)), np.array([0.3, -1.0])
    squares = [np.square(np.mean(group, axis=0) - exact).sum() for group in combinations(rows, 3)]
    assert mean_squared_error(rows, exact, 3).value == pytest.approx(np.mean(squares))


@pytest.mark.parametrize(("dim", "bias"), [(2, 0.0), (2, 0.5), (100, 0.0)])
def test_the_mean_squared_error_counts_the_bias_and_states_its_own_error(dim, bias):
    stores = bias + np.random.default_rng(3).standard_normal((400, 64, dim))
    found = [mean_squared_error(rows, np.zeros(dim), 8) for rows in stores]
    values, errors = np.array([(each.value, each.error) for each in found]).T
    assert abs(values.mean() - dim * (1 / 8 + bias**2)) < 4 * values.std() / 20
    assert 0.8 < errors.mean() / values.std() < 1.4

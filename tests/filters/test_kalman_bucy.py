import json
from pathlib import Path

import numpy as np
import pytest

import unbiased_dask as ud
from scripts.studies.problems import in_other_units, retargeted
from tests import patchy

EXPECTED = Path(__file__).parent.parent / "problem" / "expected"
made_up_data = pytest.mark.filterwarnings("ignore:Model check")


@pytest.mark.parametrize("name", ["nile", "ou2", "ou2-sharp", "ou10"])
def test_presets_agree_with_their_known_answers(name):
    expected, found = json.loads((EXPECTED / f"{name}.json").read_text()), ud.kalman_bucy(name)
    assert found.time == expected["time"]
    np.testing.assert_allclose(found.mean, expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(found.covariance, expected["covariance"], rtol=1e-6)


@made_up_data
def test_gaps_uneven_times_and_forecasts_agree_with_runge_kutta():
    found, (means, covariances) = ud.kalman_bucy(patchy.problem()), patchy.exact()
    np.testing.assert_allclose(found.mean, means, atol=1e-8)
    np.testing.assert_allclose(found.covariance, covariances, atol=1e-8)
    filled = ud.kalman_bucy(patchy.problem(np.nan_to_num(patchy.READINGS)))
    assert np.abs(filled.mean - means).max() > 0.1


@pytest.mark.parametrize("change", [{"time": 1e-6}, {"time": 1e6}, {"scale": 1e9}, {"scale": 1e-9}])
def test_units_do_not_matter(change):
    problem, scale = ud.load_problem("ou2-sharp"), change.get("scale", 1)
    plain, changed = ud.kalman_bucy(problem), ud.kalman_bucy(in_other_units(problem, **change))
    np.testing.assert_allclose(changed.mean, scale * plain.mean, rtol=1e-8)
    np.testing.assert_allclose(changed.covariance, scale**2 * plain.covariance, rtol=1e-8)


@made_up_data
def test_a_stiff_model_settles_on_its_steady_state():
    model = ud.LinearModel(A=[-2000, -0.5], C=[[1, 1]], R1=1, R2=1, m0=[5, 5], P0=1)
    found = ud.kalman_bucy(ud.Problem(model, ud.Observations([20, 40], [0, 0], start=0)))
    A, P = model.A, found.covariance
    np.testing.assert_allclose(A @ P + P @ A.T + model.R1, P @ model.C.T @ model.C @ P, atol=1e-9)


def test_the_start_gives_the_prior():
    found = ud.kalman_bucy(retargeted(ud.load_problem("nile"), times=[1870, 1970]))
    assert (found.mean[0, 0], found.covariance[0, 0, 0]) == (1120, 10000)


def test_a_nonlinear_model_is_refused():
    with pytest.raises(ud.InputError, match="linear model"):
        ud.kalman_bucy("lorenz63")

"""Every method on discrete readings and on a map, with gaps, blocks, inflation and localisation."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm, sqrtm

import unbiased_dask as ud
from unbiased_dask._options import METHODS, VARIANTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

A = block_diag([[-0.3, 0.8], [-0.5, -0.2]], -0.4)
C = np.array([[1.0, 0, 0], [0.5, 1, 0], [0, 0, 1]])
R1, P0 = block_diag([[0.3, 0.2], [0.2, 0.3]], 0.2), block_diag([[1, 0.8], [0.8, 1]], 0.5)
R2, M0 = block_diag([[0.8, 0.1], [0.1, 0.6]], 1.5), np.array([0.2, -0.1, 0.0])
TAPER, INFLATION = block_diag([[1, 0.2], [0.2, 1]], 1), 0.8
READINGS = np.array([[2.0, np.nan, 1.5], [np.nan] * 3, [-1, 0.5, np.nan], [0.5, -1, -1.2]])
SPACING = 0.5


def moment_filter(is_map, vanilla, taper, inflation):
    """The limit of a linear model is Gaussian: (rows, the means and then the variances)."""
    F, Q = np.exp(inflation * SPACING / 2) * expm(A * SPACING), R1
    if not is_map:
        grown = A + inflation / 2 * np.eye(3)
        Q = F @ expm(SPACING * np.block([[-grown, R1], [0 * A, grown.T]]))[:3, 3:]
    m, P, rows = M0, P0, []
    for y in READINGS:
        m, P, seen = expm(A * SPACING) @ m, F @ P @ F.T + Q, ~np.isnan(y)
        if seen.any():
            whiten = np.linalg.inv(np.linalg.cholesky(R2[np.ix_(seen, seen)]))
            H, one = whiten @ C[seen], np.eye(seen.sum())
            S = H @ (taper * P) @ H.T + one
            K = (taper * P) @ H.T @ np.linalg.inv(S)
            pull = K if vanilla else (taper * P) @ H.T @ np.linalg.inv(S + sqrtm(S))
            kept = np.eye(3) - pull @ H
            m, P = m + K @ (whiten @ y[seen] - H @ m), kept @ P @ kept.T + vanilla * K @ K.T
        rows.append([*m, *np.diag(P)])
    return np.array(rows)


def problem(is_map, **changes):
    motion = {"F": expm(A * SPACING)} if is_map else {"A": A}
    model = ud.LinearModel(**motion, C=C, R1=R1, R2=R2, m0=M0, P0=P0, **changes)
    data = ud.Observations(SPACING * np.arange(1, 5), READINGS, "discrete", start=0)
    return ud.Problem(model, data, times="rows", quantity=["mean", "variance"])


@pytest.mark.parametrize("is_map", [False, True])
def test_the_yardstick_is_the_exact_filter_where_there_is_one(is_map):
    exact = ud.kalman_bucy(problem(is_map))
    wanted = np.hstack([exact.mean, np.diagonal(exact.covariance, 0, 1, 2)])
    for vanilla in (False, True):
        np.testing.assert_allclose(moment_filter(is_map, vanilla, 1, 0), wanted, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("is_map", [False, True])
def test_a_method_finds_the_limit(estimate, is_map, variant, method):
    options = {"samples": 20}
    if method in ("single-term", "coupled-sum"):
        options = {"samples": 2000, "max_particle_level": 1} | ({} if is_map else {"max_level": 4})
    asked = problem(is_map, localisation=TAPER, inflation=INFLATION)
    result = estimate(asked, method=method, variant=variant, seed=1, **options)
    # The paper's methods state no bias with so few levels. That of level 4 is under 1e-3.
    allowed = 4 * result.std_error + (1e-3 if result.bias is None else 2 * result.bias) + 1e-9

    def agrees(taper, inflation):
        limit = moment_filter(is_map, variant == "vanilla", taper, inflation)
        return (np.abs(result.estimate - limit) <= allowed).all()

    assert agrees(TAPER, INFLATION)
    assert not agrees(1, INFLATION)
    assert not agrees(TAPER, 0)

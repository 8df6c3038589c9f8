"""Small seeded versions of the studies in scripts/studies."""

from functools import partial

import numpy as np
import pytest

import unbiased_dask as ud
from scripts.studies import linear, rates
from scripts.studies.problems import in_other_units, retargeted, scores
from tests import patchy
from unbiased_dask._aggregate import StoredRun
from unbiased_dask._filters.system import build_system

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VARIANTS = ["deterministic", "vanilla"]


def worst_score(result, problem):
    return np.abs(scores(result, ud.kalman_bucy(problem).mean)).max()


@pytest.mark.parametrize(("name", "tol", "most"), [("ou2", 0.01, 6e4), ("ou2-sharp", 0.002, 3e3)])
def test_efficiency(estimate, name, tol, most):
    results = [estimate(name, tol=tol, seed=seed) for seed in (1, 2, 3)]
    assert np.median([result.rmse**2 * result.cost for result in results]) < most
    assert all(result.rmse <= tol and 0 < result.pilot_cost <= 1e8 for result in results)


@pytest.mark.parametrize("variant", VARIANTS)
def test_no_bias_unless_the_tail_is_cut(estimate, variant):
    result = estimate("ou2-sharp", variant=variant, tol=0.002, seed=1)
    assert worst_score(result, "ou2-sharp") < 4
    assert result.bias == 0
    cut = estimate("ou2-sharp", variant=variant, tol=0.002, seed=1, max_level=3)
    assert worst_score(cut, "ou2-sharp") > 10
    real = np.linalg.norm(cut.estimate - ud.kalman_bucy("ou2-sharp").mean)
    assert cut.bias == pytest.approx(real, rel=0.3)


def test_tiny_ensembles_lose_their_bias_through_the_particle_levels(estimate):
    model = ud.LinearModel(A=0, C=1, R1=0.1, R2=1, m0=[0], P0=1)
    problem = ud.Problem(model, ud.Observations([1.0], [5.0], start=0))
    options = {"base_particles": 6, "samples": 100_000, "seed": 1}
    assert worst_score(estimate(problem, **options), problem) < 4
    assert worst_score(estimate(problem, max_particle_level=0, **options), problem) > 10


def test_intervals_cover_at_the_fewest_samples(estimate):
    model = ud.LinearModel(A=-0.5, C=1, R1=1, R2=0.5, m0=[3], P0=1)
    readings = np.random.default_rng(0).standard_normal(16)
    problem = ud.Problem(model, ud.Observations(np.arange(1, 17) / 4, readings))
    exact, runs = ud.kalman_bucy(problem).mean[0], 60
    results = [estimate(problem, tol=10, seed=seed) for seed in range(runs)]
    assert {result.samples for result in results} == {400}
    low, high = np.array([[r.ci_low[0], r.ci_high[0]] for r in results]).T
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)
    assert ((low <= exact) & (exact <= high)).mean() > least
    assert (np.abs((low + high) / 2 - exact) < (high - low) / 4).mean() < least


def test_cost_grows_as_the_square_of_the_accuracy(estimate):
    def miss(**options):
        """Of the slope of log error on log cost from -1/2, in standard errors."""
        run = partial(estimate, **options)
        loose = linear.cost_and_error(run, 0.04, range(1, 17))
        tight = linear.cost_and_error(run, 0.004, range(17, 21))
        cost, error = np.log(tight) - np.log(loose)
        # The log of a root-mean-square of n errors in two components has a variance of 1 / 4n.
        return abs(error + cost / 2) / np.sqrt(1 / 64 + 1 / 16)

    assert miss() < 4
    assert miss(max_level=0) > 4


@pytest.mark.parametrize("change", [{"time": 1e3}, {"time": 1e-3}, {"scale": 1e6}, {"shift": 1e6}])
def test_units_do_not_matter(estimate, change):
    nile, scale = ud.load_problem("nile"), change.get("scale", 1)
    plain = estimate(nile, tol=0.1, seed=1)
    result = estimate(in_other_units(nile, **change), tol=0.1 * scale, seed=1)
    assert abs(scores(result, ud.kalman_bucy(nile).mean * scale + change.get("shift", 0))) < 4
    assert 1 / 3 < result.cost / plain.cost < 3


@pytest.mark.parametrize("vanilla", [False, True])
def test_the_rates_that_the_tail_rests_on(vanilla):
    system = build_system(ud.load_problem("ou2-sharp"))
    by_size, _ = rates.fall_with_size(system, vanilla, 4)
    by_level, _ = rates.fall_with_level(system, vanilla, range(5, 8))
    # A variance from 200 replicates has a relative standard error of 0.1 to 0.2.
    assert abs(np.log(by_size / 4)) < 4 * 0.2 / np.sqrt(5)
    assert abs(np.log(by_level / 2)) < 4 * 0.1 / np.sqrt(2)


def test_deep_in_the_vanilla_tail_ensembles_grow_and_the_expected_cost_converges(
    estimate, tmp_path
):
    estimate("nile", variant="vanilla", samples=2, seed=1, store=tmp_path / "run")
    run = StoredRun.open(tmp_path / "run")
    method = run.estimator
    tail, base = run.plan.details["tail_level"], run.plan.base_level
    shares = []
    for doublings in (1, 2, 3):
        level = tail + 2 * doublings
        (first,), (second,) = (method.filters(level, p) for p in (doublings, doublings + 1))
        assert (first.halves, second.halves) == (False, True)
        shares.append(method.joint.probability(level - base, 0) * first.cost)
    assert np.diff(np.log2(shares)) == pytest.approx(-0.5)


def test_options_are_respected(estimate):
    options = {"base_level": 2, "base_particles": 40, "max_level": 4, "max_particle_level": 1}
    result = estimate("nile", samples=3000, seed=1, alpha=1, **options)
    counts = {(cell["level"], cell["particle_level"]): cell["count"] for cell in result.cells}
    assert set(counts) == {(level, p) for level in (2, 3, 4) for p in (0, 1)}
    assert result.cells[0]["cost"] == counts[2, 0] * 40 * 400
    assert abs(counts[2, 0] - 3000 * 8 / 21) < 4 * np.sqrt(3000 / 4)


def test_the_pilot_steps_past_levels_that_blow_up(estimate):
    options = {"variant": "vanilla", "scheme": "euler", "samples": 400, "seed": 1}
    result = estimate("ou2-sharp", **options)
    assert result.cells[0]["level"] > 3
    assert worst_score(result, "ou2-sharp") < 4
    with pytest.raises(ud.RunError, match=r"blew up at level 1 .*--base-level"):
        estimate("ou2-sharp", base_level=1, base_particles=20, **options)


def test_a_diffuse_prior_has_honest_errors_from_the_first_year(estimate):
    nile = ud.load_problem("nile")
    model = ud.LinearModel(A=0, C=1, R1=nile.model.R1, R2=nile.model.R2, m0=[0], P0=1e9)
    problem = ud.Problem(model, nile.observations, times=[1871, 1872, 1880])
    assert worst_score(estimate(problem, samples=2000, seed=1), problem) < 4


def test_a_filter_with_no_noise_at_all(estimate):
    model = ud.LinearModel(A=-1, C=1, R1=0, R2=1, m0=[1], P0=0)
    result = estimate(
        ud.Problem(model, ud.Observations([1.0], [0.0], start=0)), samples=400, seed=1
    )
    assert abs(scores(result, np.exp(-1))) < 4
    assert result.rmse < 1e-6


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("quantity", ["mean", "variance", "covariance", "phi"])
def test_gaps_uneven_times_and_a_singular_noise(estimate, quantity, variant):
    means, covariances = patchy.exact()
    exact = {
        "mean": means,
        "variance": covariances[:, [0, 1], [0, 1]],
        "covariance": covariances.reshape(20, 4),
        "phi": (covariances[:, 0, 1] + means[:, 0] * means[:, 1])[:, None],
    }[quantity]
    target = (lambda x: x[:, 0] * x[:, 1]) if quantity == "phi" else quantity
    result = estimate(patchy.problem(quantity=target), variant=variant, samples=1500, seed=1)
    assert result.estimate.shape == exact.shape
    assert np.abs(scores(result, exact)).max() < 4
    assert np.abs(scores(result, 1.03 * exact)).max() > 4


def test_independent_blocks_agree_with_the_exact_filter(estimate):
    large = ud.load_problem("ou500")
    problem = retargeted(large, times=[4.0])
    result = estimate(problem, samples=400, seed=1, base_particles=64)
    exact = ud.kalman_bucy(problem).mean

    def excess(truth):
        by_block = np.square(scores(result, truth)).reshape(50, 10).sum(axis=1)
        return abs(by_block.mean() - 10) / (by_block.std(ddof=1) / np.sqrt(50))

    assert excess(exact) < 4
    assert excess(exact + 2 * result.std_error) > 4

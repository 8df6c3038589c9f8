"""The pictures hold the right numbers."""

import numpy as np
import pytest
from matplotlib.dates import ConciseDateFormatter
from scipy import stats

import unbiased_dask as ud
from unbiased_dask._aggregate import StoredRun
from unbiased_dask._filters.system import build_system
from unbiased_dask._report.findings import Findings
from unbiased_dask._report.increments import Term, fit
from unbiased_dask._report.panels import observed
from unbiased_dask._store import Reader


def test_a_lone_sensor_is_drawn_in_the_units_of_its_state(make_problem, make_store):
    problem = make_problem(C=4.0)
    (panel,) = Findings.read(make_store(problem)).panels
    np.testing.assert_allclose(panel.observed.values, problem.observations.rates[:, 0] / 4)
    exact = ud.kalman_bucy(problem)
    assert panel.exact.values[-1] == pytest.approx(exact.mean[0])
    assert panel.exact.half_width[-1] == pytest.approx(2 * exact.covariance[0, 0] ** 0.5)


def test_a_sensor_that_mixes_states_is_drawn_in_observation_space(make_problem, make_store):
    row = np.array([1.0, -2.0])
    problem = make_problem(2, C=[row])
    findings = Findings.read(make_store(problem))
    *states, sensor = findings.panels
    assert [panel.observed for panel in states] == [None, None]
    exact = ud.kalman_bucy(problem)
    assert sensor.exact.values[-1] == pytest.approx(row @ exact.mean)
    assert sensor.exact.half_width[-1] == pytest.approx(2 * (row @ exact.covariance @ row) ** 0.5)
    assert sensor.estimate.values[-1] == pytest.approx(row @ findings.result.estimate)


@pytest.mark.parametrize("quantity", ["variance", "covariance"])
def test_observations_are_not_drawn_on_a_spread(make_problem, make_store, quantity):
    findings = Findings.read(make_store(make_problem(2, C=[[1.0, 1.0]], quantity=quantity)))
    *spreads, sensor = findings.panels
    assert all(panel.observed is None for panel in spreads)
    assert sensor.estimate is None
    np.testing.assert_allclose([panel.exact.values[-1] for panel in spreads], findings.exact)


def test_a_rough_path_is_averaged_by_time_and_a_gap_stays_empty():
    times = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.02, 2000))
    path = np.where((times > 8) & (times < 12), np.nan, 3 * times)
    series = observed(ud.Observations(times, path, "path"), 0, 1999)
    np.testing.assert_allclose(series.values, 3)
    assert 25 < len(series.times) < 40
    assert not ((series.times > 8) & (series.times < 12)).any()


def test_dates_are_on_the_axis(make_problem, make_store):
    days = np.arange("2024-01-01", "2024-01-21", dtype="datetime64[D]")
    problem = make_problem(observations=ud.Observations(days, np.ones(20), time_unit="day"))
    (axes,) = ud.plots(make_store(problem))["path"].axes
    assert isinstance(axes.xaxis.get_major_formatter(), ConciseDateFormatter)
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), days)
    assert np.diff(axes.get_xlim()) < 22


def test_the_running_estimate_crosses_chunks_and_stops_at_a_gap(make_problem, make_store):
    problem = make_problem(2, times=np.linspace(0.01, 2, 200))
    store = make_store(problem, 5000, index=[*range(4500), 4600])
    chunks = [chunk.rows.value[:, -2:] for chunk in Reader.open(store).chunks()]
    assert len(chunks) > 1
    values, running = np.vstack(chunks), Findings.read(store).running
    assert running.counts[-1] == 4500
    for count, mean, half in zip(running.counts, running.mean, running.half_width, strict=True):
        np.testing.assert_allclose(mean, values[:count].mean(axis=0))
        expected = stats.t.ppf(0.975, count - 1) * values[:count].std(axis=0, ddof=1) / count**0.5
        np.testing.assert_allclose(half, expected)


def test_a_fit_recovers_each_rate_and_ignores_thin_and_first_cells():
    terms = [Term((k, p), 50, 2.0 ** (-k - 2 * p), 1) for k in range(1, 4) for p in range(1, 4)]
    terms += [Term((0, 1), 1000, 1e9, 1), Term((4, 1), 2, 1e9, 1)]
    assert fit(terms, "second_moment", 0, 1).slope == pytest.approx(-1)
    assert fit(terms, "second_moment", 1, 1).slope == pytest.approx(-2)
    assert fit(terms[:1], "second_moment", 0, 1) is None


def test_tuned_second_moments_are_those_of_the_raw_increments(odd_page):
    run = StoredRun.open(odd_page[1])
    estimator, terms = run.estimator, Findings.read(odd_page[1]).increments.terms
    (rows,) = (chunk.rows for chunk in run.reader.chunks())
    width = build_system(run.problem).width
    assert len(terms) > 3
    for term in terms:
        level, particle_level = term.cell
        k = level - run.plan.base_level
        values = rows.value[(rows.level == level) & (rows.particle_level == particle_level)]
        offset, _ = estimator.combine(*term.cell, [np.zeros((1, 1, 1, width))])
        raw = (values - offset) * estimator.joint.probability(k, particle_level)
        assert term.second_moment == pytest.approx(np.square(raw).sum(axis=1).mean(), rel=1e-6)


@pytest.mark.parametrize("method", ["single-term", "coupled-sum"])
def test_the_papers_methods_lose_their_weights(make_problem, tmp_path, method):
    problem, store = make_problem(), tmp_path / "run.zarr"
    ud.estimate(problem, method=method, store=store, samples=1000, seed=1, workers=1)
    found = Findings.read(store).increments
    # The first term is a plain filter, whose second moment is nearly its squared mean.
    assert found.terms[0].second_moment == pytest.approx(
        ud.kalman_bucy(problem).mean[0] ** 2, rel=0.1
    )
    assert found.rates["second_moment", 0].slope < -0.5
    assert found.rates["cost", 0].slope == pytest.approx(1)
    assert (("second_moment", 1) in found.rates) == (method == "single-term")


def test_many_components_get_a_picture_of_their_own(make_problem, make_store):
    figures = ud.plots(make_store(make_problem(30)))
    assert list(figures) == ["path", "components", "running", "largest", "throughput"]
    assert len(figures["path"].axes) == 3
    assert len(figures["components"].axes[0].lines[0].get_ydata()) == 30
    assert figures["components"]._repr_png_().startswith(b"\x89PNG")

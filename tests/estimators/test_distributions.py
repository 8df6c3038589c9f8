import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbiased_dask._estimators import Settings
from unbiased_dask._estimators.distributions import Discrete, Joint, paper_distribution

KEY = Settings(seed=1).key
ENDLESS = Joint(
    Discrete([1.0, 0.3, 0.2], 0.4, None),
    [Discrete([1.0, 0.05], 0.35, None), Discrete([1.0, 0.4], 0.35, None)],
)


def worst_score(drawn_from, expected):
    count = 10**6
    levels, particle_levels = drawn_from.draw(KEY, 0, count)
    return max(
        abs(((levels == k) & (particle_levels == q)).sum() - count * p) / np.sqrt(count * p)
        for k, q, p in expected.likely_cells()
        if count * p > 30
    )


def test_cells_come_up_as_often_as_their_probability():
    logarithmic = paper_distribution(Settings(1, distribution="log"), 4, 5)
    geometric = paper_distribution(Settings(1), 4, 5)
    for joint in (ENDLESS, logarithmic, geometric):
        assert worst_score(joint, joint) < 4
        assert sum(p for _, _, p in joint.likely_cells()) == pytest.approx(1, abs=1e-6)
    assert worst_score(geometric, paper_distribution(Settings(1, alpha=0.97), 4, 5)) > 4


def test_the_papers_weights():
    log = paper_distribution(Settings(1, distribution="log"), 4, 5).levels
    assert log.probability(2) / log.probability(0) == pytest.approx(3 * 2**2 / 4)
    geometric = paper_distribution(Settings(1, alpha=0.5), 4, 5).levels
    assert geometric.probability(2) / geometric.probability(0) == pytest.approx(0.5)


def test_only_a_cut_ends_the_tail():
    tiny = np.array([1e-3, 1e-9, 1e-18])
    drawn = ENDLESS.levels.draw(tiny)
    for k, uniform in zip(drawn, tiny, strict=True):
        assert ENDLESS.levels.at_least(k + 1) < uniform <= ENDLESS.levels.at_least(k)
    assert Discrete([1.0], 0.5, 4).draw(tiny).tolist() == [4, 4, 4]


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 10**11), st.integers(1, 200), st.integers(1, 200))
def test_a_draw_depends_on_its_index_alone(start, first, second):
    whole = np.array(ENDLESS.draw(KEY, start, start + first + second))
    assert (whole[:, first:] == ENDLESS.draw(KEY, start + first, start + first + second)).all()

import numpy as np

from unbiased_dask._filters.grid import Grid


def test_a_horizon_of_whole_steps_keeps_the_step():
    assert Grid(np.array([30.0]), 3).steps(5).tolist() == [960]
    assert Grid(np.array([0.1 + 0.2 + 0.7 + 2e-16]), 3).steps(3).tolist() == [8]


def test_other_horizons_shrink_the_base_step_and_halve_from_there():
    grid = Grid(np.array([0.3, 99.0]), -2)
    assert grid.steps(-2).tolist() == [1, 25]
    assert grid.steps(0).tolist() == [4, 100]


def test_a_ramp_adds_segments_and_no_outputs():
    grid = Grid(np.array([0.3, 4.0]), 0, ramp=2)
    assert grid.ends.tolist() == [0.25, 0.3, 0.5, 1.0, 4.0]
    assert grid.outputs.tolist() == [0, 0, 1, 1, 1]

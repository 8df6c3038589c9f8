import numpy as np
import pytest
from scipy import stats

from tests.filters.streams import KEY, Stream


def test_lanes_start_from_numpys_philox():
    state = Stream(index=5, stream=2**62 + 3, block=7).state.view(np.uint64).reshape(4, 8)
    for lane in range(8):
        # NumPy adds one to the counter before it uses it.
        counter = np.array([4, 2**62 + 3, 7, lane], dtype=np.uint64)
        philox = np.random.Philox(key=np.array(KEY, dtype=np.uint64), counter=counter)
        assert state[:, lane].tolist() == philox.random_raw(4).tolist()


def xoshiro(s):
    """xoshiro256++ as its authors define it, on rows of lanes."""
    result = s[0] + s[3]
    result = (result << 23 | result >> 41) + s[0]
    t = s[1] << 17
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= t
    s[3] = s[3] << 45 | s[3] >> 19
    return result


def test_normals_are_box_muller_of_xoshiro_to_rounding():
    stream, pairs = Stream(1), 2000
    state = stream.state.view(np.uint64).reshape(4, 8).copy()
    first, second = np.array([xoshiro(state) for _ in range(2 * pairs)]).reshape(2, pairs, 8)
    radius = np.sqrt(-2 * np.log(1 - (first >> 12) * 2.0**-52)) * np.where(second & 1, -1, 1)
    angle = np.pi * ((second >> 12) * 2.0**-52 - 0.5)
    expected = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    np.testing.assert_allclose(stream.normals(16 * pairs), expected.ravel(), rtol=0, atol=1e-14)


def moment_scores(x):
    """How many standard errors each of the first six moments is from a normal's."""
    power, scores = np.ones_like(x), []
    for k in range(1, 7):
        power *= x
        mean, second = stats.norm.moment(k), stats.norm.moment(2 * k)
        scores.append((power.mean() - mean) / np.sqrt((second - mean**2) / len(x)))
    return np.abs(scores)


def test_moments():
    x = Stream(2).normals(10**7)
    assert moment_scores(x).max() < 4
    assert moment_scores(1.002 * x).max() > 4


def test_both_tails_out_to_five_sigma():
    stream, chunks, size = Stream(3), 400, 10**6
    far = np.concatenate([x[np.abs(x) > 3] for x in (stream.normals(size) for _ in range(chunks))])

    def worst(values):
        scores = []
        for sigma in (3, 3.5, 4, 4.5, 5):
            expected = chunks * size * stats.norm.sf(sigma)
            counts = np.array([(values > sigma).sum(), (values < -sigma).sum()])
            scores += list(np.abs(counts - expected) / np.sqrt(expected))
        return max(scores)

    assert worst(far) < 4
    assert worst(np.clip(far, -4.9, 4.9)) > 4


@pytest.mark.parametrize("counter", ["index", "stream", "block"])
def test_neighbouring_streams_are_independent(counter):
    x = np.array([Stream(**{"index": 0, counter: k}).normals(256) for k in range(4000)])

    def worst(x):
        # Values and squares, between neighbours and within a stream, at lags across the lanes.
        scores = []
        for y in (x, (x**2 - 1) / np.sqrt(2)):
            for rows, lag in [(1, 0), (2, 0), (1, 1), (1, 8), (0, 1), (0, 8), (0, 16)]:
                products = y[rows:, lag:] * y[: len(y) - rows, : 256 - lag]
                scores.append(abs(products.mean()) * np.sqrt(products.size))
        return max(scores)

    assert worst(x) < 4
    assert worst(x + 0.01 * np.roll(x, 1, axis=0)) > 4

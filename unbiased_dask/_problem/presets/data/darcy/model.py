"""Steady flow through a porous bar: -(k p')' = 10 on (0, 1), with p(0) = 0 and p(1) = 1."""

import numpy as np
from scipy.linalg import solve_banded

CELLS = 64
FACES = (np.arange(CELLS) + 0.5) / CELLS
ORDERS = np.arange(1, 21)
MODES = np.cos(np.pi * np.outer(FACES, ORDERS)) / ORDERS


def forward(u: np.ndarray) -> np.ndarray:
    """The pressure at 15 points, from 20 cosine coefficients of log k."""
    k = np.exp(MODES @ u) * CELLS**2
    bands = np.array([-k[:-1], k[:-1] + k[1:], -k[1:]])
    source = np.full(CELLS - 1, 10.0)
    source[-1] += k[-1]
    return solve_banded((1, 1), bands, source, check_finite=False)[3::4]

"""The exact filter and smoother of a linear model, in square-root form."""

from unbiased_dask._filters.exact.course import Course, Solution
from unbiased_dask._filters.exact.solver import solve

__all__ = ["Course", "Solution", "solve"]

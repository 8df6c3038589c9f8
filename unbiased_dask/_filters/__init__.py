"""Noise, ensemble kernels and the exact Kalman-Bucy filter.

Importing this package does not import Numba: `ensembles` does, when a filter first runs.
"""

"""Noise, the compiled ensemble filters and the exact linear filter.

Importing this package does not import Numba: `runner` does, when a filter first runs.
"""

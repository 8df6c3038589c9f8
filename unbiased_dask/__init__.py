"""Unbiased estimates of the ensemble Kalman-Bucy filter."""

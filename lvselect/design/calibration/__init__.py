"""Robust calibration: each of the posterior's tests is rescaled to its jackknife variance."""

"""Least squares in narrow cells of the coordinate."""

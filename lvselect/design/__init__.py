"""Columns in, region statistics out."""

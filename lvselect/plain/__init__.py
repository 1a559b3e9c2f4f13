"""Columns in; estimates that use no prior, their covariance and their bands out."""

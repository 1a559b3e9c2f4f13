"""A design and its units, to coefficients and their covariance. It knows no regions."""

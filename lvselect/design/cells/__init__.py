"""Plain least-squares estimates in narrow cells of the coordinate, and their covariance."""

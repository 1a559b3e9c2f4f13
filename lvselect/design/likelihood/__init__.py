"""What turns another family, or correlated rows, into least squares within a region."""

"""Statistics that need the rows themselves: other families, whitening, robust variances."""

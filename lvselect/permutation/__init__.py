"""The permutation test: scores at each place, their null draws, and clusters with p-values."""

"""The exact engine, which sums over all models."""

"""The two ways to sum over patterns of stretches: an exact recursion, and a sampler."""

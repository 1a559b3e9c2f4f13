"""The sampler, for coupled regions and for many terms."""

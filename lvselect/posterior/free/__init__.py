"""Free knots: each effect is exactly zero in some stretches, and smooth in the others."""

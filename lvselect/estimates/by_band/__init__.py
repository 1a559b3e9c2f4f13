"""Each column's effect in each band of the coordinate: what ``regression()`` gives."""

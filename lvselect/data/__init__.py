"""A frame, arrays or Dask partitions -> clean, named numeric columns."""

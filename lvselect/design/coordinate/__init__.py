"""Where the rows lie along the coordinate."""

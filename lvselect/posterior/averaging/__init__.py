"""The average over resolutions, and the questions that it answers."""

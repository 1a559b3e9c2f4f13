"""Where the data contradict the model -> notes and warnings."""

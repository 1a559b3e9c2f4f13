"""A posterior in; tables, their exports, plots and the saved file out."""

"""Text and a data frame in, named numeric columns out."""

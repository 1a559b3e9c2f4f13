"""The summary, in text, LaTeX, HTML and CSV."""

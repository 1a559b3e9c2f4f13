"""Region statistics in, a posterior out."""

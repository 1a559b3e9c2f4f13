"""Columns in; averages, trends and local estimates that use no prior out."""

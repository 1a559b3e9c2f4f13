"""The average and the trend of each effect, from ordinary regressions on all the rows."""

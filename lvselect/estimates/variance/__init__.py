"""The variance of the cell estimates, steadied for the test and for free knots."""

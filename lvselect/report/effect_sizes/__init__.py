"""The effects under fixed knots with every term in, as ``shrink=False`` gives them."""

"""The baseline and the fixed terms given the effects, at the observed points and between them."""

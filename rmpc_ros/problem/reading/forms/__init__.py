"""Other ways to state A and B: with a mass matrix, by vertices, or by transfer functions."""

"""The kinds of response. Each reads its label, lays out its coefficients and names its outputs."""

"""The orders up to which dense matrices are the first, and the last, resort. Their cost grows as n³."""

DELAY_CHEAPER, DELAY_AFFORDABLE, DELAY_POSSIBLE = 600, 2500, 4000
"""Of a delay system with its delays collocated."""

NORM_CHEAPER, NORM_POSSIBLE = 600, 2000
"""Of a plant whose norm is sought. The Hamiltonian test works on twice that order."""

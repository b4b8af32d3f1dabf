"""Rightmost eigenvalues, shifted solves, and the check that nothing lies further right."""

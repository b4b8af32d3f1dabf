"""Norms and pseudospectra of a closed loop, with their gradients in the gains."""

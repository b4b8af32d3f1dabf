"""Specifications as normalized surfaces in the gains and the feedforward."""

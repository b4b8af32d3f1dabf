"""Symmetric matrix operators and the inequalities that they state."""

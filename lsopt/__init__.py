"""Eigenvalue optimization and low-order stabilization of large sparse plants."""

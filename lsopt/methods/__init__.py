"""Optimization steps. A method knows nothing of plants, MPI or files."""

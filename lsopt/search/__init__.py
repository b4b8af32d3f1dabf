"""The driver: starts, the subspace loop, MPI groups, budgets and checkpoints."""

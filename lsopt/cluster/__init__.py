"""MPI launches and batch jobs."""

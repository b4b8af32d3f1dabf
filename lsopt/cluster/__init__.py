"""Batch schedulers and their jobs."""

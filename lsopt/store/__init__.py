"""Checkpoints and the run's folder."""

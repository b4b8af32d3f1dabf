"""Ranks, groups and signals."""

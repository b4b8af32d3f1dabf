"""Characteristic roots of systems with exact delays."""

"""Frozen, validated data: plants, controllers, settings and errors."""

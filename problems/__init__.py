"""A gallery of plants that are generated at any size, and of the papers' examples.

>>> load("heat2d:grid=10").plant
Plant(states=100, inputs=2, outputs=3)
"""

from .gallery import Entry, catalog, is_gallery_name, load

__all__ = ["Entry", "catalog", "is_gallery_name", "load"]

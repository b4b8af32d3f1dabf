"""A gallery of unstable plants, generated at any size.

>>> load("heat2d:grid=10").plant
Plant(states=100, inputs=2, outputs=3)
"""

from .gallery import Entry, catalog, is_gallery_name, load

__all__ = ["Entry", "catalog", "is_gallery_name", "load"]

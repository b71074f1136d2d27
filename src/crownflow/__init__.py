"""An inventory of individual trees from airborne LiDAR and aerial imagery."""

__version__ = "0.1.0"

"""Counts tables: as the project writes them, and as people save them."""

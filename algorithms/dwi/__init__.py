"""Scans, gradient tables, grids, harmonics, spheres and the tensor."""

"""Diffusion MRI for ultra-low-field scanners."""

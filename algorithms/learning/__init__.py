"""Devices, weight files and training."""

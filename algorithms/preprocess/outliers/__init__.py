"""Volumes and slices that disagree with the others."""

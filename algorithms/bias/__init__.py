"""Correction of smooth intensity bias."""

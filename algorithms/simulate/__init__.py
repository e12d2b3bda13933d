"""Phantoms, synthetic brains and the low-field scanner."""

"""Tractography and tract measures."""

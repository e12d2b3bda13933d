"""Regions of the brain, and tables of what the maps hold in them."""

"""Removing the effect of the site from tables and from images."""

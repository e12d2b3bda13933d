"""Thin Nipype interfaces: load, call an algorithm, save."""

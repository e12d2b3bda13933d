"""Matrices of the streamlines between the regions of a parcellation."""

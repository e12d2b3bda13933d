"""Parametric continuous convolutions in q-space (Lyon, Armitage and Álvarez 2023)."""

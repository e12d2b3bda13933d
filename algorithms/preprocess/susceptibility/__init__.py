"""Susceptibility distortion: its field from opposite phase encodings or from a field map."""

"""Spatio-hemispherical deconvolution (Elaldi, Gerig and Dey 2024)."""

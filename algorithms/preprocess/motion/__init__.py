"""Correction of head motion, eddy currents and smooth distortion."""

"""Denoising, Gibbs removal, motion, masks and template registration."""

"""Denoising, Gibbs removal, motion, resampling, the mask and the gradient check."""

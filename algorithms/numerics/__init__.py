"""Optimisers, cosine bases and threads."""

"""Phantoms, scores and peer tools that tests and benchmarks share. None of it is installed."""

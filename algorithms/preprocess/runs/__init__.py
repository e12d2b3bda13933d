"""Combining several runs of one session into one series."""

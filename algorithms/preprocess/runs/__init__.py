"""Several runs of one session."""

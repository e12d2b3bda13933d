"""Response functions, fibre orientation distributions and their peaks."""

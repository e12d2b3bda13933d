"""The shipped atlas and weights, each with its card."""

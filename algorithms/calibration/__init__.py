"""A scanner's gain and b-value errors, measured on a phantom and removed from each scan."""

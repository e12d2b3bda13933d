"""A scanner's faults, measured on a phantom and removed from each scan."""

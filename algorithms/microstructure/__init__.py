"""Models of the tissue beyond the tensor. They need several shells."""

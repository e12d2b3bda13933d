"""What all neural networks share: devices, weight files and training."""

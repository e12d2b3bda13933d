"""DiffSR: learned spatial and angular super-resolution (Olchanyi et al.)."""

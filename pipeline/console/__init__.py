"""What a command tells its user: progress, warnings, errors and the exit status."""

"""What the output folder holds, as its writers and its readers both know it."""

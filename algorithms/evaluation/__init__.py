"""Quality metrics, and comparison with a reference scan."""

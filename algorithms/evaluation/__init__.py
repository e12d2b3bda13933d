"""Quality figures and comparisons."""

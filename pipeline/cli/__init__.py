"""The two commands and their flags."""

"""Statistics on tables of people."""

"""The commands: flags, settings, finding scans, running, exit status."""

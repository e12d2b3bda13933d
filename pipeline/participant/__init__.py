"""The participant level: from scans to planned jobs."""

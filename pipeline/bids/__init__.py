"""BIDS datasets on disk: scans, sidecars, templates and the output folder."""

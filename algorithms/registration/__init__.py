"""The atlas in MNI space, and the registration of a scan to it."""

"""Moving a scan to a finer grid."""

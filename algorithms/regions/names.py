"""The names of the region table's rows that are no tissue. Nothing heavy is imported."""

LESION, LESION_MIRROR, VENTRICLES = "Lesion", "LesionMirror", "Ventricles"

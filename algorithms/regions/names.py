"""The rows of the region table that are no tissue. Nothing heavy is imported."""

LESION, LESION_MIRROR, VENTRICLES = "Lesion", "LesionMirror", "Ventricles"

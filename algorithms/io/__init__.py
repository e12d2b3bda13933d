"""Text, tables, numbers and array files, and writing them safely."""

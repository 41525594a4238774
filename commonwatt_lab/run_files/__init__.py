"""The files that a run leaves behind, and reading them again."""

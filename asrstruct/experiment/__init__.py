"""Running a recipe: its configuration, cached stages, training loops and results."""

"""The checks of a run's data, which ``train`` and ``check`` both make before any training."""

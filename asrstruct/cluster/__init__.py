"""The processes that work on one run: its ranks, and their helpers."""

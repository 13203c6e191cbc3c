"""The systems that a run builds on its acoustic models."""

"""Acoustic models with networks."""

"""Heads: one score for each segment, from its features."""

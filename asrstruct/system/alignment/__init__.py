"""Aligning a text with a recording of any length, where the two need not agree."""

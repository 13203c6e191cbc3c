"""Structured discriminative speech recognition."""

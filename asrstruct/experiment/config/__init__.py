"""Composing a configuration, and building objects from it."""

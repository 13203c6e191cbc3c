"""Lattices of segments: pruned sets of segmentations."""

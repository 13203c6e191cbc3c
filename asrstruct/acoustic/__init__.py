"""Acoustic models: features in, emissions out."""

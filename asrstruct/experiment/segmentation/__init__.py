"""Cutting long recordings into utterances, where their speech and their text agree."""

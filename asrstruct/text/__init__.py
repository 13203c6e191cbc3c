"""Transcripts, lexicons and label files."""

"""Test results, and the run folder."""

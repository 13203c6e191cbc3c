"""Features of segments, one to a module."""

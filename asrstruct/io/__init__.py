"""Files of any kind: finding, reading and checking them, and writing them atomically."""

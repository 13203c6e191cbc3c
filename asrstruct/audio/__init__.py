"""Audio files, resampling, and finding the speech in a recording."""

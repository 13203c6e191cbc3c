"""The Triton bodies. Importing this package alone does not load Triton."""

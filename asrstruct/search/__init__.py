"""Grammars, and the hypothesis spaces that are searched under them."""

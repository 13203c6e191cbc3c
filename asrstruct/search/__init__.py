"""Grammars, and the hypothesis spaces that are searched under them."""

from asrstruct.formats.arpa import NgramModel, read_arpa, write_arpa
from asrstruct.search.ngram_estimation import estimate_ngram

__all__ = ["NgramModel", "estimate_ngram", "read_arpa", "write_arpa"]

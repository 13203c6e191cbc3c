"""Grammars, and the hypothesis spaces that are searched under them."""

from asrstruct.lm.arpa import NgramModel, read_arpa, write_arpa
from asrstruct.lm.kneser_ney import estimate_ngram

__all__ = ["NgramModel", "estimate_ngram", "read_arpa", "write_arpa"]

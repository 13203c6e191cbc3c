"""Corpora, one to a module; each gives the same manifest."""

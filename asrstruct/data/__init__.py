"""Utterances, their features, and batches of them."""

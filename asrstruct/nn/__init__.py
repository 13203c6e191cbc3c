"""Segmental losses, decoding and heads as PyTorch modules, for a training loop of your own."""

"""Features of whole sentences, which pretrained networks give to N-best lists."""

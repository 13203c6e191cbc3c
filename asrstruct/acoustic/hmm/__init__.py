"""The HMMs of words: pronunciations, states and their tying."""

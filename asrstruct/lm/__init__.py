"""Language models: n-grams with their ARPA files, and the LSTM."""

"""Files of word lattices, and Kaldi's archives of matrices."""

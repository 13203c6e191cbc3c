"""Weighted transducers, and the rational kernels of Layton and Gales (2007) that they define."""

from asrstruct.rational.counting import acceptor, gram_matrix, ngram_counter, rational_kernel
from asrstruct.rational.gaussian_hmm import GaussianHmm
from asrstruct.rational.generative import GenerativeKernel
from asrstruct.rational.latent import derivative_transducer, latent_acceptor
from asrstruct.rational.transducer import Transducer

__all__ = [
    "GaussianHmm",
    "GenerativeKernel",
    "Transducer",
    "acceptor",
    "derivative_transducer",
    "gram_matrix",
    "latent_acceptor",
    "ngram_counter",
    "rational_kernel",
]

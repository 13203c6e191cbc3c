"""Adapting a GMM to a speaker or to noise."""

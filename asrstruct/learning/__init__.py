"""Samplers and solvers that fit heads under criteria."""

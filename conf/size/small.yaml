# @package _global_
# Small models for a laptop, as the recipe's small.yaml has them.
wanted_size: small

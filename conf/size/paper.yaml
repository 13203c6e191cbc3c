# @package _global_
wanted_size: paper

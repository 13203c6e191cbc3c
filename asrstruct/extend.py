"""What a feature, head, criterion or space of your own is built from. See ``docs/extending.md``."""

from asrstruct.criteria.criterion import Criterion
from asrstruct.heads.log_linear import LogLinear
from asrstruct.scorespace.base import Basis, Feature, Prior, per_word
from asrstruct.scorespace.evidence import Evidence
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices

__all__ = [
    "AllSegmentations",
    "Basis",
    "Criterion",
    "Evidence",
    "Feature",
    "FirstPassLattices",
    "LogLinear",
    "Prior",
    "per_word",
]

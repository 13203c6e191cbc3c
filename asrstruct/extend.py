"""What a feature, a head or a criterion of your own is built from. See ``docs/extending.md``."""

from asrstruct.criteria.criterion import Criterion
from asrstruct.heads.log_linear import LogLinear
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis, Feature, Prior, per_word

__all__ = ["Basis", "Criterion", "Evidence", "Feature", "LogLinear", "Prior", "per_word"]

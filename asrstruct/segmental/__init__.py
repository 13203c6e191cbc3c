"""HMM likelihoods of all segments, and the distribution over segmentations that they define."""

from asrstruct.segmental.crf import SegmentCRF
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.segmental.scores import segment_scores

__all__ = ["HmmSet", "SegmentCRF", "segment_scores"]

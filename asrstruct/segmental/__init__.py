"""HMM likelihoods of all segments, and the distribution over segmentations that they define."""

from asrstruct.segmental.crf import SegmentCRF
from asrstruct.segmental.derivatives import segment_derivatives
from asrstruct.segmental.gradients import SegmentGradients, segment_gradients
from asrstruct.segmental.hmm_set import Hmm, HmmSet
from asrstruct.segmental.listed import listed_segment_scores
from asrstruct.segmental.monoids import FrameMatrices, frame_matrices
from asrstruct.segmental.scores import segment_scores

__all__ = [
    "FrameMatrices",
    "Hmm",
    "HmmSet",
    "SegmentCRF",
    "SegmentGradients",
    "frame_matrices",
    "listed_segment_scores",
    "segment_derivatives",
    "segment_gradients",
    "segment_scores",
]

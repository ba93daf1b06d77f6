"""The blind estimator of a stem's SDR, and the warnings that are made from it."""

from lightning_posm.quality.estimator import QualityEstimate, QualityEstimator

__all__ = ["QualityEstimate", "QualityEstimator"]

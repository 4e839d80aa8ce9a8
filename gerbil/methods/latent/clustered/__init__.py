"""The default method with random effects of clusters."""

from .sampler import ClusteredLatentNormal

__all__ = ["ClusteredLatentNormal"]

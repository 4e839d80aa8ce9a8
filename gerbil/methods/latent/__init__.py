"""The default method: a joint model of latent normal variables. docs/method.md sets it out."""

from .sampler import LatentNormal

__all__ = ["LatentNormal"]

"""The hybrid of Razzak and Heumann (2019): latent classes for discrete items, chained equations for the rest."""

from .method import Hybrid

__all__ = ["Hybrid"]

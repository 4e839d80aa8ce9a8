"""Chained equations: van Buuren, Brand, Groothuis-Oudshoorn and Rubin (2006), on statistics summed over chunks."""

from .method import Chained

__all__ = ["Chained"]

"""The cyclic partition hot deck of Judkins and colleagues (JSM 2012, section 2), on counts summed over chunks."""

from .method import HotDeck

__all__ = ["HotDeck"]

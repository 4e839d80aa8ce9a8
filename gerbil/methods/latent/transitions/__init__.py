"""The mover-stayer step, for series that often stay exactly the same, or jump.

`law` has the model, `fitting` draws its parameters beside the chain, and `redrawing` the missing cells at its end.
"""

from .step import Transitions

__all__ = ["Transitions"]

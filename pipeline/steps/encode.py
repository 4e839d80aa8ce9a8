"""Turn each chunk into codes, one row for each item and wave."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from gerbil.table.encoding import contradictions, encode_counting

from ..products import Products
from ..workspace import Note, Workspace
from .read import chunk_frame


def encode(workspace: Workspace) -> Note:
    workspace.make_room()
    counts = sum(workspace.map(_encode, list(enumerate(workspace.chunks))), Counter[Any]())
    return {"changes": [asdict(change) for change in contradictions(counts)]}


def _encode(products: Products, number: int, chunk: Note) -> Counter[Any]:
    cells, counts = encode_counting(chunk_frame(products, chunk), products.model())
    products.write_cells(number, cells)
    return counts

"""Run the chains."""

from dataclasses import asdict

import numpy as np

from gerbil.convergence import Traces, unsettled_items

from ..cluster.worker import prepare
from ..products import Products
from ..sampling.position import Position
from ..sampling.sampler import Sampler
from ..workspace import Note, Workspace


def sample(workspace: Workspace) -> Note:
    products, spacing = workspace.products, workspace.config.compute.checkpoint_seconds
    workspace.make_room()
    prepare()
    cluster, chunks = workspace.cluster(), len(workspace.chunks)
    Sampler(cluster, products, chunks, workspace.capacity, spacing, workspace.advanced, workspace.note).run()
    products.sample.remove()
    method, traces = products.method(), traces_of(products)
    reviews = [method.review(ending(products, k).parameters or {}) for k in range(products.settings.imputations)]
    changes = dict.fromkeys((*unsettled_items(method, traces), *(change for review in reviews for change in review)))
    return {"iterations": traces.shape[1], "changes": [asdict(change) for change in changes]}


def ending(products: Products, chain: int) -> Position:
    return Position.read(products.ending(chain))


def traces_of(products: Products) -> Traces:
    return np.array([ending(products, chain).traces for chain in range(products.settings.imputations)])

"""Run the chains."""

from dataclasses import asdict

import numpy as np

from gerbil.mcmc.chains import ChainState
from gerbil.mcmc.convergence import Traces
from gerbil.mcmc.review import review_chains

from ..cluster.worker import prepare
from ..products import Products
from ..sampling.sampler import Sampler
from ..sampling.state import read_state
from ..workspace import Note, Workspace


def sample(workspace: Workspace) -> Note:
    products, spacing = workspace.products, workspace.config.compute.checkpoint_seconds
    workspace.make_room()
    prepare()
    cluster, chunks = workspace.cluster(), len(workspace.chunks)
    chains = Sampler(cluster, products, chunks, workspace.capacity, spacing, workspace.advanced, workspace.note).run()
    products.sample.remove()
    method, traces = products.method(), traces_of(products, chains)
    endings = (ending(products, chain).parameters or {} for chain in range(products.settings.imputations))
    changes = [asdict(change) for change in review_chains(method, endings, traces)]
    return {"chains": chains, "iterations": traces.shape[1], "changes": changes}


def ending(products: Products, chain: int) -> ChainState:
    return read_state(products.ending(chain))


def traces_of(products: Products, chains: int) -> Traces:
    return np.array([ending(products, chain).traces for chain in range(chains)])

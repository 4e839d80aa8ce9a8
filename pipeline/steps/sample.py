"""Run the chains."""

from dataclasses import asdict

import numpy as np

from gerbil.mcmc.chains import ChainState
from gerbil.mcmc.convergence import Traces
from gerbil.mcmc.review import review_chains
from gerbil.mcmc.sharing import count_shared

from ..cluster.worker import prepare
from ..nightly.building import reuse_fit, with_moved
from ..nightly.keeping import Keeping, draw_chunk
from ..products import Products
from ..sampling.sampler import Sampler
from ..sampling.shifting import shift_chains
from ..sampling.state import read_state
from ..workspace import Note, Workspace


def sample(workspace: Workspace) -> Note:
    products = workspace.products
    workspace.make_room()
    prepare()
    keeping, building = Keeping.of(workspace.notes["profile"]), workspace.notes["profile"].get("building")
    if keeping.refitted:
        course = Sampler(workspace).run()
        chains, passes = course.chains, course.cost(products.method())
    else:
        chains, passes = reuse_fit(products), None
    products.sample.remove()
    shift_chains(workspace)
    if keeping.imputations:
        tasks = [(number, chunk, keeping) for number, chunk in enumerate(workspace.chunks)]
        building = with_moved(workspace.notes["profile"]["building"], sum(workspace.map(draw_chunk, tasks)))
    method, traces = products.method(), traces_of(products, chains)
    endings = (ending(products, chain).parameters or {} for chain in range(products.settings.imputations))
    changes = [asdict(change) for change in review_chains(method, endings, traces)]
    lengths = {"iterations": traces.shape[1], "shared_iterations": count_shared(traces), "passes": passes}
    return {"chains": chains, **lengths, "changes": changes, "building": building}


def ending(products: Products, chain: int) -> ChainState:
    return read_state(products.ending(chain))


def traces_of(products: Products, chains: int) -> Traces:
    return np.array([ending(products, chain).traces for chain in range(chains)])

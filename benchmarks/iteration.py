"""One iteration of the default method on one core, beside the two float32 products that it cannot avoid.

The products are `W @ Z` and `Z @ Z.T`, for the latents alone and for all the rows that the model has.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from gerbil.chains import advance, start_chain
from gerbil.designs import wide_survey
from gerbil.methods.latent import LatentNormal
from gerbil.survey import Settings, Survey
from gerbil.table.declarations import parse_variables
from gerbil.table.preparing import prepare

from .markdown import print_table


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def products(rows: int, respondents: int) -> Callable[[], object]:
    z = np.random.default_rng(1).standard_normal((rows, respondents), np.float32)
    w, out = z[:, :rows].copy(), np.empty_like(z)
    return lambda: (np.matmul(w, z, out=out), z @ z.T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=33_641)
    parser.add_argument("--items", type=int, default=284)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()

    sample = wide_survey(options.rows, items=options.items)
    model, _, chunks, _ = prepare(sample.holed, Survey(variables=parse_variables(sample.variables)), Settings())
    method = LatentNormal(model.plan)
    latents, size = len(method.rows), method.system.size
    with threadpool_limits(1):
        chain = advance(method, chunks, start_chain(method, chunks, 0), 3)
        works = (
            lambda: advance(method, chunks, chain, 4),
            products(latents, options.rows),
            products(size, options.rows),
        )
        iteration, least, whole = np.median([[seconds(work) for work in works] for _ in range(options.repeats)], axis=0)
    header = ("latents", "all rows", "seconds an iteration", "over the latents' products", "over all rows' products")
    print_table(header, [(latents, size, iteration, iteration / least, iteration / whole)], digits=2)


if __name__ == "__main__":
    main()

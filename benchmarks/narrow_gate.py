"""Do follow-up questions keep their associations when few respondents are asked?

Behind the gate, a continuous and a binary item each have a correlation of 0.7 with an item that everybody is asked.
They lose 40% of their answers, and the correlation is measured in those cells alone.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy.special import expit

from gerbil.simulation.designs.sample import Sample, punch

from .imputing import impute, parser
from .markdown import print_table

CORRELATION = 0.7
# Cutting a normal at its median shrinks its correlations by sqrt(2 / pi), so the binary item's latent needs more.
LOADINGS = {"continuous": CORRELATION, "binary": CORRELATION * np.sqrt(np.pi / 2)}


def gated(respondents: int, share: float, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    age, noise, *residuals = rng.standard_normal((4, respondents))
    score = 0.6 * age + 0.8 * noise
    asked = rng.random(respondents) < share
    amount, latent = (r * score + np.sqrt(1 - r**2) * e for r, e in zip(LOADINGS.values(), residuals, strict=True))
    columns = {"age": age, "score": score, "gate": asked, "continuous": amount, "binary": latent > 0}
    table = pl.DataFrame(columns).cast({"gate": pl.Int8, "binary": pl.Int8})
    full = punch(table, dict.fromkeys(LOADINGS, ~asked))

    silent = rng.random(respondents) < 0.03  # whoever leaves the gate blank is not asked its follow-ups
    holes = {name: silent | (rng.random(respondents) < expit(0.5 * age - 0.45)) for name in LOADINGS}
    holes |= {"gate": silent, "score": rng.random(respondents) < 0.05}
    variables = {"age": {"type": "continuous"}, "score": {"type": "continuous"}, "gate": {"type": "binary"}}
    variables |= {kind: {"type": kind, "asked_if": "gate = 1"} for kind in LOADINGS}
    return Sample(full, punch(full, holes), variables)


def compare(sample: Sample, completed: Sequence[pl.DataFrame]) -> Iterator[tuple[object, ...]]:
    for name in LOADINGS:
        deleted = sample.holed[name].is_null() & (sample.holed["gate"] == 1)
        true, *drawn = (t.filter(deleted).select(pl.corr("score", name)).item() for t in (sample.full, *completed))
        yield name, deleted.sum(), true, np.mean(drawn), np.mean(drawn) / true


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--rows", type=int, default=200_000)
    arguments.add_argument("--share", type=float, default=0.02, help="of respondents who pass the gate")
    options = arguments.parse_args()
    sample = gated(options.rows, options.share, options.seed)
    print_table(
        ("method", "item", "deleted cells", "true correlation", "imputed correlation", "imputed / true"),
        ((form, *row) for form in options.method for row in compare(sample, impute(sample, form, options))),
    )


if __name__ == "__main__":
    main()

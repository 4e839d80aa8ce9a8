"""A methods paragraph that can go into a paper. It claims only what the run did and found."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from gerbil.diagnostics import Diagnostics
from gerbil.spec.not_at_random import in_words
from gerbil.spec.parsing import parse_variables

METHODS = {
    "gerbil": "a joint model of latent normal variables, built from a sequence of regressions (GERBIL; Robbins, 2024)",
    "chained": "chained equations (van Buuren et al., 2006)",
    "hotdeck": "a cyclic hot deck (Judkins et al., 2007)",
    "hybrid": "a latent-class model for discrete items with chained equations for the rest (Razzak and Heumann, 2019)",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def methods_paragraph(d: Diagnostics, items: pl.DataFrame, share: float, record: Mapping[str, Any]) -> str:
    versions, variables = record.get("versions", {}), parse_variables(record.get("config", {}).get("variables"))
    shifts = [in_words(name, each.not_at_random) for name, each in variables.items() if each.not_at_random]
    settings, waves = d.settings, d.dropout.height
    data = f"The data hold {counted(d.respondents, 'respondent')}" + (f" over {waves} waves" if waves > 1 else "")
    incomplete = items.filter(pl.col("imputed") > 0)
    if incomplete.is_empty():
        return f"{data}. No value was imputed."
    software = f"Gerbil Pipeline {versions.get('gerbil-pipeline', '')}".strip()
    sentences = [
        f"{data}. Of {counted(items.height, 'item')} in the imputation model, {incomplete.height} had missing values: "
        f"{100 * share:.3g}% of all the answers due, and at most {100 * incomplete['share'].to_numpy().max():.3g}% "
        "for any item.",
        f"Assuming that they were missing at random, we made {counted(settings.imputations, 'imputation')} by "
        f"{METHODS[settings.method]}, using {software} with seed {settings.seed}.",
        chains(d),
    ]
    if shifts:
        sentences.append(
            f"We then departed from missingness at random, and assumed that {'; and that '.join(shifts)}. Those "
            "values were shifted so, and the same respondents' other missing values were drawn again, given them. "
            "The model and its checks were not shifted."
        )
    if waves > 1:
        sentences.append("Each respondent's waves were imputed jointly.")
    if items["skipped"].sum():
        sentences.append("Questions that were skipped by design were not imputed.")
    if settings.method == "hotdeck" and not settings.bootstrap:
        sentences.append("Donors were not resampled, so the variance between imputations is understated.")
    return " ".join([*sentences, *checks(d)])


def chains(d: Diagnostics) -> str:
    if not d.shared_iterations:
        return f"Each came from its own chain of {counted(d.iterations, 'iteration')}."
    return (
        f"After a shared warm-up of {d.shared_iterations} iterations on all respondents, each came from its own chain "
        f"of {d.iterations - d.shared_iterations} more, with an overdispersed start and its own parameters."
    )


def checks(d: Diagnostics) -> list[str]:
    sentences = []
    if (rhat := d.convergence["rhat"].drop_nulls()).len():
        sentences.append(
            f"Convergence was assessed on {counted(len(rhat), 'trace')}, by the rank-normalised split R-hat "
            f"(Vehtari et al., 2021), which was at most {rhat.to_numpy().max():.2f}, and by a test for a common drift; "
            f"{d.convergence['flagged'].sum() or 'none'} showed a fault."
        )
    else:
        sentences.append("Convergence was not assessed.")
    if d.predictive.height:
        failed = d.predictive.filter("flagged")["item"].n_unique()
        sentences.append(
            f"Posterior predictive checks of {counted(d.predictive['item'].n_unique(), 'item')} found "
            + (f"material misfit in {failed}." if failed else "no material misfit.")
        )
    if d.holdout.height:
        coverage = (d.holdout["coverage"] * d.holdout["hidden"]).to_numpy().sum() / d.holdout["hidden"].sum()
        sentences.append(f"When known answers were hidden and imputed, 80% intervals held {coverage:.0%} of them.")
    return sentences

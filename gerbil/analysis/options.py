"""What is asked of an analysis, and the sample design that this comes to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import polars as pl

from ..errors import InputError, nearest
from ..spec.design import ReplicateWeights
from ..spec.survey import Survey
from .expressions import require_column
from .regression import Doubles, Family

FAMILIES: dict[str, Family] = {
    "linear": "linear",
    "gaussian": "linear",
    "logistic": "logistic",
    "logit": "logistic",
    "binomial": "logistic",
    "poisson": "poisson",
}
SINGLE_UNIT_RULES = ("adjust", "certainty", "average")


@dataclass(frozen=True)
class Options:
    """Those of `gerbil pool`, as given."""

    family: str | None = None
    weight: str | None = None
    cluster: str | None = None
    strata: str | None = None
    design: bool = False
    by: str | Sequence[str] | None = None
    quantile: float | Sequence[float] | None = None
    total: bool = False
    single_unit: str | None = None

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(str, _several(self.by))))

    @property
    def shares(self) -> tuple[float, ...]:
        """Of the quantiles."""
        shares = _several(self.quantile)
        if wrong := [share for share in shares if not isinstance(share, Real) or not 0 < float(share) < 1]:
            raise InputError(f"The quantile {wrong[0]!r} is no share between 0 and 1. For the median, give 0.5.")
        return tuple(dict.fromkeys(map(float, shares)))

    @property
    def known_family(self) -> Family:
        if (family := FAMILIES.get(str(self.family or "linear").lower())) is None:
            raise InputError(f"There is no family {self.family!r}. {nearest(self.family, FAMILIES)}")
        return family


def _several(given: object) -> list:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


@dataclass(frozen=True, eq=False)
class SampleDesign:
    weight: str | None
    cluster: tuple[str, ...] = ()  # the columns that name the primary sampling units, within strata
    strata: str | None = None
    single_unit: str = "adjust"
    replicates: tuple[str, ...] = ()
    replication: ReplicateWeights | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weight, *self.cluster, self.strata) if name]

    @property
    def scales(self) -> Doubles:
        """The multiplier of each replicate's squared deviation."""
        assert self.replication
        count, given = len(self.replicates), self.replication["scale"]
        usual = {
            "brr": 1 / count,
            "fay": 1 / (count * (1 - self.replication["rho"]) ** 2),
            "jackknife": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
        }
        return np.ones(count) * (usual[self.replication["method"]] if given is None else given)


def choose_design(options: Options, survey: Survey, schema: dict[str, pl.DataType]) -> SampleDesign:
    """An option overrides the survey's own key. A panel is clustered by respondent unless told otherwise."""
    weight, cluster, strata, rule = options.weight, options.cluster, options.strata, options.single_unit
    if options.design and (declared := survey.replicate_weights):
        if cluster or strata or rule or weight not in (None, survey.weight):
            raise InputError(
                "The design has replicate weights, which stand for its weight, clusters and strata. "
                "Give --design alone, or leave it out and name those."
            )
        listed = {name: at for at, name in enumerate(declared["columns"])}  # a list of scales follows that order
        replicates = sorted(survey.replicates(schema), key=lambda name: listed.get(name, len(listed)))
        return SampleDesign(survey.weight, replicates=tuple(replicates), replication=declared)
    if options.design:
        if not (survey.weight or survey.cluster or survey.strata):
            raise InputError(
                "--design needs a weight, cluster, strata or replicate_weights, and the imputation declared none. "
                "Name the columns with --weight, --cluster and --strata."
            )
        weight, strata = weight or survey.weight, strata or survey.strata
        cluster = cluster or next(iter(survey.cluster), None)
    units: tuple[str, ...] = survey.ids if survey.wave else ()
    if cluster is not None:
        units = () if cluster == "none" and cluster not in schema else (require_column(str(cluster), schema),)
    if rule is not None and rule not in SINGLE_UNIT_RULES:
        raise InputError(f"There is no rule {rule!r} for single units. Choose among {', '.join(SINGLE_UNIT_RULES)}.")
    if rule and not strata:
        raise InputError("--single-unit is about strata, and there are none. Add --strata, or leave it out.")
    weight, strata = (name and require_column(str(name), schema) for name in (weight, strata))
    return SampleDesign(weight, units, strata, rule or "adjust")

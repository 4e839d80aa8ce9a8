"""`pool` as a method of a result or a run."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

from ..errors import InputError
from .pooling import Pooled, require_several
from .source import Imputations


class Poolable:
    """For a class that holds imputations."""

    def _imputations(self) -> Imputations:
        raise NotImplementedError

    def _table(self, imputation: int) -> Any:
        """What a user's function is given."""
        raise NotImplementedError

    def pool(
        self,
        analysis: str | Callable[[Any], Any],
        family: str | None = None,
        *,
        weight: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        design: bool = False,
        by: str | Sequence[str] | None = None,
        quantile: float | Sequence[float] | None = None,
        total: bool = False,
        single_unit: str | None = None,
        df_complete: float | None = None,
    ) -> Pooled:
        """Analyse each imputation, and combine the results by Rubin's rules.

        Parameters
        ----------
        analysis
            A formula such as "income ~ age + C(job)", or "income" for a mean. Or a function of a completed table
            that returns a fit of statsmodels or lifelines, or a pair of estimates and variances.
        family
            "linear", "logistic" or "poisson". This and the options down to `single_unit` are for formulas.
        weight, cluster, strata
            The columns of the sample design. A panel is clustered by respondent, unless `cluster` is "none".
        design
            Whether to take those, or the replicate weights, from what the imputation was told.
        by
            Columns whose groups each get their own estimates.
        quantile
            Shares, such as 0.5 for the median.
        total
            Whether to estimate a total in place of a mean.
        single_unit
            How a stratum with one unit enters the variance: "adjust" (the default), "certainty" or "average".
        df_complete
            The degrees of freedom with nothing missing. By default they are the design's, or the fit's own.

        Returns
        -------
        Pooled
            With the `names` of the estimates.

        Raises
        ------
        InputError
            If there is only one imputation, or the formula, an option or the fit cannot be used.

        Examples
        --------
        >>> import gerbil, polars as pl
        >>> frame = pl.DataFrame({"age": [23, 35, 52, 61, 48], "pay": [1.8, None, 3.1, 2.9, 2.7]})
        >>> gerbil.impute(frame, iterations=5).pool("pay ~ age").names
        ('Intercept', 'age')
        """
        from .fits import pool_fits
        from .fitting import analyse  # formulaic and pandas are slow to load
        from .options import Options

        options = Options(family, weight, cluster, strata, design, by, quantile, total, single_unit)
        source = self._imputations()
        if isinstance(analysis, str):
            if df_complete is not None and not df_complete > 0:
                raise InputError(f"df_complete is {df_complete!r}. Give a positive number.")
            found = analyse(source, analysis, options)
            if df_complete is not None:  # the joint tests rest on the design's
                found = replace(found, pooled=replace(found.pooled, df_complete=df_complete), joint_tests={})
            return found.described()
        if not callable(analysis):
            raise InputError(
                f"Give a formula such as 'y ~ x', or a function of a table, not {type(analysis).__name__}."
            )
        if given := [field.name for field in fields(options) if getattr(options, field.name) is not field.default]:
            raise InputError(f"`{given[0]}` is an option of formulas. A function has to see to that itself.")
        require_several(source.imputations)
        return pool_fits((analysis(self._table(k)) for k in range(1, source.imputations + 1)), df_complete)

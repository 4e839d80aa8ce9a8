"""Which columns may predict which: the user's rules, and the panel rule of Judkins."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...data.logic import Logic
from ...data.plan import Column, Item
from ...spec.survey import Settings, Survey


def may_predict(
    items: Sequence[Item], columns: Sequence[Column], survey: Survey, settings: Settings, logic: Logic
) -> NDArray[np.bool_]:
    """[target, predictor]. Naming a derived item names what it is computed from."""
    position = {item.name: k for k, item in enumerate(items)}
    by_item = np.ones((len(items), len(items)), np.bool_)
    for name, target in position.items():
        variable = survey.variable(name)
        if variable.predictors is not None:
            by_item[target] = False
            by_item[target, [position[other] for other in logic.leaves(variable.predictors) if other in position]] = (
                True
            )
        by_item[target, [position[other] for other in logic.leaves(variable.exclude) if other in position]] = False
        by_item[target, target] = name not in variable.exclude
    item = np.array([position[column.item.name] for column in columns], np.intp)
    wave = np.array([-1 if column.wave is None else column.wave for column in columns], np.int16)
    lag = np.abs(wave[:, None] - wave) * ((wave[:, None] >= 0) & (wave >= 0))
    in_series = True if settings.max_series_lag is None else lag <= min(settings.max_series_lag, len(columns))
    near = np.where(item[:, None] == item, in_series, lag <= min(settings.max_lag, len(columns)))
    allowed = by_item[np.ix_(item, item)] & near
    np.fill_diagonal(allowed, False)
    return allowed

import polars as pl
import pytest

from gerbil.discovery.learning import learn_model
from gerbil.spec.parsing import SETTING_KEYS, parse_settings, parse_survey
from gerbil.table.chunking import split
from gerbil.table.preparing import InMemory


@pytest.fixture(scope="session")
def learn():
    """The model that a run would plan for some columns, in which NaN is a blank."""

    def plan(columns, variables=None, edits=(), **options):
        settings = parse_settings({key: options.pop(key) for key in SETTING_KEYS if key in options})
        frame = columns if isinstance(columns, pl.DataFrame) else pl.DataFrame(columns, nan_to_null=True)
        survey = parse_survey(options, variables, edits=edits)
        return learn_model(InMemory(split(frame, survey)), survey, settings)

    return plan

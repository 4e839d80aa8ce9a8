"""Every test in this folder runs for every method."""

import warnings

import pytest

import gerbil
from gerbil.spec.options import METHODS
from gerbil.table import chunking


@pytest.fixture(params=[*METHODS, "hotdeck-published"])
def form(request):
    """The settings that choose the method."""
    name, _, published = request.param.partition("-")
    return {"method": name, "bootstrap": not published}


@pytest.fixture
def impute(form):
    def call(frame, variables=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # NumPy's, on overflow or division by zero
            warnings.filterwarnings("ignore", "The (chains|imputations) ")
            return gerbil.impute(frame, variables, **{"imputations": 1, "iterations": 10} | form | options)

    return call


@pytest.fixture
def chunks_of(monkeypatch):
    return lambda respondents: monkeypatch.setattr(chunking, "MOST", respondents)

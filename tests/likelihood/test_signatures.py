"""Help, completion and type checkers see every option."""

import inspect
from typing import get_overloads

import pytest

import pymc_intlik as il


@pytest.mark.parametrize(
    "function", [il.fit_likelihood, il.integrated_likelihood, il.IntegratedLikelihood.from_draws]
)
def test_the_overloads_have_the_options_of_the_function(function):
    def options(one):
        found = inspect.signature(getattr(one, "__func__", one)).parameters.values()
        assert all(p.kind is not p.VAR_KEYWORD for p in found)
        return [(p.name, p.annotation) for p in found if p.kind is p.KEYWORD_ONLY and p.name != "name"]

    assert [options(one) for one in get_overloads(function)] == [options(function)] * 2
    assert all(name in function.__doc__ for name, _ in options(function))

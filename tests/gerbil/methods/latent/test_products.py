"""The register kernels against NumPy's plain products and factors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gerbil.methods import build_method
from gerbil.methods.latent.numerics.cholesky import blank_system, solve_with_noise
from gerbil.simulation.designs import panel, wide_survey
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


@pytest.fixture(scope="module", params=[lambda: wide_survey(300, items=150), lambda: panel(300, waves=5)])
def method(request):
    sample = request.param()
    survey = Survey(sample.id, sample.wave, variables=parse_variables(sample.variables))
    return build_method(prepare(sample.holed, survey, Settings()).model.plan)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(respondents=st.integers(1, 2500), share=st.floats(0, 1), step=st.integers(0, 20))
def test_every_product_that_an_equation_or_a_threshold_needs_is_right(method, respondents, share, step):
    rng, system, products = np.random.default_rng(respondents), method.system, method.products
    matrix = rng.standard_normal((system.size + products.bases, respondents), np.float32)
    for block, first in zip(system.blocks, system.first_rows, strict=True):
        indicators = matrix[first + block.latents : first + block.width]
        indicators[:] = indicators > 0.5
        indicators[:, -1] *= 1 + first % 7 // 6  # nothing may be taken for 0 or 1 unseen
    fitted = rng.random((len(products.rows), respondents)) < share
    fitted[0] = True
    squares = products.squares(products.of(matrix, fitted, step), step)

    for equation in system.equations:
        subsample = equation.subsample
        rows = np.r_[equation.predictors, equation.row]
        shifted = np.isin(method.threshold_blocks[step % len(method.threshold_blocks)].thresholds["row"], rows)
        rows = np.r_[rows, system.size + np.flatnonzero(shifted)]
        square = squares[products.starts[subsample] : products.starts[subsample + 1]].reshape(
            products.widths[subsample], -1
        )
        positions, part = products.positions(subsample)[rows], matrix[rows][:, fitted[subsample]].astype(float)
        np.testing.assert_allclose(square[np.ix_(positions, positions)], part @ part.T, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("size", [1, 2, 3, 15, 16, 17, 32, 129])
def test_a_posterior_draw_is_the_solution_plus_noise_through_the_cholesky_factor(size):
    x = np.random.default_rng(size).standard_normal((size + 5, size + 1))
    precision, right = x[:, 1:].T @ x[:, 1:], x[:size, 0]
    system = blank_system(size)
    system[:size, :size], system[:size, size] = np.triu(precision), right
    noise = np.random.default_rng(1).standard_normal(size)[::-1]

    expected = np.linalg.solve(precision, right) + np.linalg.solve(np.linalg.cholesky(precision).T, 0.5 * noise)
    np.testing.assert_allclose(solve_with_noise(system, 0.5, np.random.default_rng(1)), expected, rtol=1e-8)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    system = blank_system(2)
    system[:2, :2] = [[1, 2], [0, 1]]
    with pytest.raises(ArithmeticError):
        solve_with_noise(system, 1.0, np.random.default_rng(1))

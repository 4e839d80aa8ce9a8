import pytest

from gerbil import InputError
from gerbil_pipeline.budget import MB, Budget, Demand


@pytest.mark.parametrize("driver", [MB, 24_000 * MB])
def test_a_refusal_says_when_the_width_of_the_model_is_the_cause(driver):
    demand = Demand(task=48_000 * MB, chunk=MB, driver=driver)
    with pytest.raises(InputError, match="is too small") as refusal:
        Budget(4000 * MB, 1).workers(demand, useful=1)
    assert ("the model's width" in str(refusal.value)) == (driver > MB)

import random

import pytest

from tests import fuzzing_feedback


@pytest.mark.parametrize("target", fuzzing_feedback.TARGETS, ids=lambda target: target.__name__)
def test_hostile_feedback_breaks_nothing(target):
    assert all(target(random.Random(seed)) > 0 for seed in range(8))

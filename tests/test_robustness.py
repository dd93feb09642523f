"""The robustness benchmark's measure, and a quick part of the benchmark itself."""

import numpy as np
import pytest

from benchmarks.robustness import TOLERANCE, gains, judge
from benchmarks.trials import draw

DEAD_COLUMN = 32
"""The number of a grey photograph with a dead column."""


def test_a_trial_follows_from_its_seed_and_number():
    first, again, other = (draw(seed, 0).observed for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_harm_counts_in_any_window_but_not_beside_the_disturbance():
    trial = draw(1, DEAD_COLUMN)
    error = trial.observed - trial.truth
    result = trial.truth + error / 10
    result[:, trial.disturbed] = np.nan
    assert gains(trial, result) == pytest.approx((20, 20), abs=0.01)
    result[:, 41:73, 107:139] += 1.1 * error[:, 41:73, 107:139]
    overall, worst = gains(trial, result)
    assert overall > 0 and 20 * np.log10(1 / 1.2) < worst < -TOLERANCE


def test_no_result_is_silently_worse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    verdicts = list(judge(1, range(4)))
    assert len(verdicts) == 4
    assert not [str(each) for each in verdicts if each.silently_worse]

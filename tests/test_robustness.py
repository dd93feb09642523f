"""The robustness benchmark's measure, and a quick part of the benchmark itself."""

import numpy as np
import pytest

from benchmarks.robustness import TOLERANCE, gains, judge
from benchmarks.trials import SCENES, draw
from restore_cli import degrade, restore_with_record
from restore_cli.pipeline.ringing import RINGS_IN_PLACES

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


def test_a_few_inputs_are_not_silently_worse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The first of each scene, two pages that were taken for banding, and a lamp that rings.
    numbers = [*range(len(SCENES)), 122, 162, 272]
    verdicts = list(judge(2, numbers))
    assert len(verdicts) == len(numbers)
    assert not [str(each) for each in verdicts if each.silently_worse]


def test_ringing_around_an_unblurred_track_gets_a_warning(camera):
    psf, scene = "disk:radius=2", camera[100:228, 150:310].astype("f4")
    blurred = degrade(scene, psf, 0.5)
    assert not restore_with_record(blurred, psf).record.warnings
    blurred[np.arange(40, 52)[:, None] // 2, np.arange(20, 32)[:, None] + [0, 1]] += 3000
    result, record = restore_with_record(blurred, psf)
    assert result.min() < -100
    assert record.warnings == [RINGS_IN_PLACES]


def test_richardson_lucy_stops_before_it_amplifies_the_noise_of_a_smooth_scene():
    rows, columns = np.indices((96, 96))
    scene = 120 + 60 * np.sin(rows / 9) * np.cos(columns / 7)
    blurred = degrade(scene, "disk:radius=4", 8)
    result = restore_with_record(blurred, "disk:radius=4", "richardson-lucy").image
    assert np.std(result - scene) < 1.05 * np.std(blurred - scene)

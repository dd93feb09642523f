"""`--series` and `--save-config`: one set of decisions, however the batch is run."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
from scipy import ndimage

from restore_cli import degrade, restore, restore_series, restore_with_record
from restore_cli.inspection.calibration import Calibration
from restore_cli.pipeline import parts
from restore_cli.pipeline.sharing import medoid

PSF = "gaussian:sigma=1.5"
WIENER = f"--psf {PSF} -m wiener --json"


def records(done):
    return sorted(map(json.loads, done.stdout.splitlines()), key=lambda line: line["input"])


def images(folder):
    return np.stack([tifffile.imread(path) for path in sorted(Path(folder).glob("*.tif"))])


def stars(seed=0, sigma=1.5, side=112):
    rng, scene = np.random.default_rng(1), np.full((side, side), 250.0)
    rows, columns = np.mgrid[12:104:22, 12:104:22] + rng.integers(-4, 5, (2, 5, 5))
    scene[rows, columns] += rng.permutation(np.geomspace(5e3, 1e5, 25)).reshape(5, 5)
    return np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, sigma)).astype("u2")


@pytest.fixture
def fading(run, grey):
    """A folder of seven frames of a specimen that bleaches."""
    Path("in").mkdir()
    for n in range(7):
        frame = degrade(grey * 8.0 * 0.9**n, PSF, "poisson:sigma=2", seed=n) + 100
        tifffile.imwrite(f"in/{n}.tif", frame.astype("u2"))


def test_the_medoid_is_not_drawn_to_an_outlier():
    found = [Calibration(params={"weight": weight}) for weight in (1e6, 1.0, 1.2, 1.1, 0.9)]
    assert medoid(found).params == {"weight": 1.1}


def test_shards_resumed_runs_and_the_config_give_the_same_pictures(run, fading):
    alone = records(run(f"restore in -o alone {WIENER}"))
    whole = records(run(f"restore in -o whole {WIENER} --series"))
    assert len({round(line["data_range"]) for line in alone}) == 7
    assert len({(line["data_range"], line["sigma"], str(line["params"])) for line in whole}) == 1
    assert not any(line["warnings"] for line in whole)
    for shard in (1, 2):
        run(f"restore in -o shards {WIENER} --series --shard {shard}/2 --save-config run.yaml")
    Path("shards/0.tif").unlink()
    run(f"restore in -o shards {WIENER} --series --skip-existing")
    run("restore in -o again -c run.yaml")
    assert np.array_equal(images("shards"), images("whole"))
    assert np.array_equal(images("again"), images("whole"))


def test_a_cluster_gets_the_same_decisions(cli, run, fading, cluster):
    cluster.worker()
    cli(f"restore in -o there {WIENER} --series --scheduler {cluster.address}")
    run(f"restore in -o here {WIENER} --series")
    assert np.array_equal(images("there"), images("here"))


def test_an_unreadable_frame_fails_alone(run, fading):
    Path("in/3.tif").write_bytes(b"II*\0 truncated")
    lines = records(run(f"restore in -o out {WIENER} --series", code=3))
    assert [line["status"] == "failed" for line in lines] == [n == 3 for n in range(7)]


def test_a_config_needs_one_input_or_a_series_and_replaces_nothing(run, fading):
    assert "--series" in run(f"restore in -o out {WIENER} --save-config a.yaml", code=2).stderr
    Path("a.yaml").write_text("psf: none")
    done = run(f"restore in/0.tif -o out {WIENER} --save-config a.yaml", code=2)
    assert "other settings" in done.stderr and Path("a.yaml").read_text() == "psf: none"
    run(f"restore in/0.tif -o out {WIENER} --save-config in/0.tif --overwrite", code=2)
    assert not Path("out").exists()


def test_options_override_a_saved_config(run, fading):
    run(f"restore in/0.tif -o out {WIENER} --save-config settings/run.yaml")
    again = "restore in/0.tif -o out --overwrite --json -c settings/run.yaml"
    assert records(run(f"{again} --noise 50"))[0]["sigma"] == pytest.approx(50)
    assert records(run(f"{again} --set balance=3"))[0]["params"]["balance"] == 3
    assert records(run(f"{again} -m richardson-lucy"))[0]["params"] == {}


@pytest.mark.parametrize(
    "channels",
    ["3", "[3]", "[{noise: 2}]", "[{noise: {sigma: -1}}]", "[{params: {nope: 1}}]", "[{nope: 1}]"],
)
def test_bad_channels_are_refused(run, fading, channels):
    Path("bad.yaml").write_text(f"psf: none\nchannels: {channels}")
    assert "bad.yaml: " in run("restore in -o out -c bad.yaml", code=2).stderr


def test_a_series_shares_the_number_of_iterations(grey, tmp_path):
    frames = [degrade(grey * 4.0, PSF, noise, seed=1) for noise in (4, 5, 6)]
    own = [restore_with_record(each, PSF, "richardson-lucy").record.planes[0] for each in frames]
    shared = restore_series(frames, PSF, "richardson-lucy", save_config=tmp_path / "run.yaml")
    assert len({plane.iterations for plane in own}) > 1
    assert {record.planes[0].iterations for _, record in shared} == {own[1].iterations}
    saved = yaml.safe_load((tmp_path / "run.yaml").read_text())
    assert saved["stop"] == {"max_iterations": own[1].iterations, "tolerance": 0}


@pytest.mark.parametrize("layout", ["colour", "unequal", "mosaic"])
def test_each_channel_keeps_its_own_settings(colour, layout, tmp_path):
    image = degrade(colour * 4.0, PSF, 4)
    if layout == "unequal":
        image *= [1, 30, 900]
    elif layout == "mosaic":
        image = image[..., 1] * np.tile([[0.3, 1], [1, 2]], (48, 48))
    plain, record = restore_with_record(image, PSF, "wiener")
    assert len(record.planes[0].channels or "1") == {"colour": 1, "unequal": 3, "mosaic": 4}[layout]
    restore(image, PSF, "wiener", save_config=tmp_path / "run.yaml")
    again = restore(image, config=tmp_path / "run.yaml")
    assert np.allclose(again, plain, rtol=1e-4, atol=1e-4 * plain.std(axis=(0, 1)))


def test_the_psf_is_estimated_once_and_saved(tmp_path, monkeypatch):
    from restore_cli.psf.estimate import auto

    calls, estimate = [], auto.estimate_psf
    monkeypatch.setattr(auto, "estimate_psf", lambda *args: calls.append(1) or estimate(*args))
    frames = [stars(seed) for seed in range(3)]
    results = restore_series(frames, "auto", dtype="f4", save_config=tmp_path / "run.yaml")
    assert len(calls) == 1 and (tmp_path / "run.psf.npy").exists()
    again = restore(frames[0], config=tmp_path / "run.yaml")
    assert np.allclose(again, results[0].image, atol=0.05)


def test_a_photographs_estimate_is_saved_with_its_tone_curve(camera, tmp_path):
    photo = degrade(camera[60:260, 150:350], "motion:length=9,angle=30", 1, linear=True)
    first, record = restore_with_record(photo, "auto", dtype="f4", save_config=tmp_path / "a.yaml")
    saved = yaml.safe_load((tmp_path / "a.yaml").read_text())
    assert saved["tone_curve"] == record.psf_estimate.tones
    assert np.allclose(restore(photo, config=tmp_path / "a.yaml"), first, atol=0.02)


def test_each_frame_may_have_its_own_seeing():
    results = restore_series([stars(0, 1.3), stars(1, 1.8)], "auto:each=true")
    sharp, soft = (record for _, record in results)
    assert np.max(sharp.psf_estimate.kernel) > 1.5 * np.max(soft.psf_estimate.kernel)
    assert sharp.planes[0].params == soft.planes[0].params


def test_a_photograph_does_not_belong_among_skies(camera):
    photo = degrade(camera[80:192, 180:292] * 2.0, PSF, 16)
    results = restore_series([stars(0), photo, stars(1)], PSF)
    assert ["star field" in " ".join(each.record.warnings) for each in results] == [0, 1, 0]


def test_the_planes_of_a_file_share_their_solver_in_memory_and_in_pieces(run, camera, monkeypatch):
    photo = degrade(camera[80:192, 180:292] * 2.0, PSF, 16).clip(0).astype("u2")
    assert restore_with_record(photo, PSF).record.planes[0].solver == "network"
    frames = np.stack([photo, stars(0), stars(1)])
    tifffile.imwrite("in.tif", frames, imagej=True, metadata={"axes": "TYX"})
    [whole] = records(run(f"restore in.tif -o out.tif --psf {PSF} --json"))
    monkeypatch.setattr(parts, "PART", photo.size)
    [streamed] = records(run(f"restore in.tif -o out.ome.zarr --psf {PSF} --json"))
    assert {plane["solver"] for plane in whole["planes"]} == {"starlight"}
    assert streamed["planes"] == whole["planes"]


def test_only_the_region_decides(tmp_path):
    rng, shape = np.random.default_rng(0), (64, 64)
    frame = np.hstack([rng.normal(100, 2, shape), rng.normal(100, 20, (64, 192))]).astype("f4")
    config = tmp_path / "run.yaml"
    restore(frame, "gaussian:sigma=1", method="wiener", region="0,0,64,64", save_config=config)
    [channel] = yaml.safe_load(config.read_text())["channels"]
    assert channel["noise"]["sigma"] == pytest.approx(2, rel=0.2)

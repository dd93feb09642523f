"""An option has an effect, or gets a warning."""

from pathlib import Path

import pytest

RESTORE = "restore in/0.png -o o.png --psf box:size=3 -m wiener"
PLAN = "restore in/0.png -o o.png --psf box:size=3 --dry-run"
DEGRADE = "degrade in/0.png -o o.png --psf box:size=3"
EVALUATE = "evaluate in/0.png --reference in/0.png"
COMPARE = "compare in/0.png -o c --psf box:size=3 -m wiener"


@pytest.fixture(autouse=True)
def inputs(folder, tmp_path):
    folder(count=1, side=16)
    (tmp_path / "k.txt").write_text("1 2 1")
    (tmp_path / "c.yaml").write_text("method: huber\nparams: {weight: 1}\nseed: 3")


@pytest.mark.parametrize(
    "command, option, named",
    [
        (RESTORE, "--quality 50", "--quality"),
        (RESTORE, "--psf-background", "--psf-background"),
        (RESTORE, "--psf-center", "--psf-center"),
        (RESTORE, "--voxel-size 1,1,1", "--voxel-size"),
        (RESTORE, "--reference in", "--reference"),
        (RESTORE, "-r", "--recursive"),
        (RESTORE, "--max-iterations 5", "--max-iterations"),
        (RESTORE, "--tolerance 0", "--tolerance"),
        (RESTORE, "--max-seconds 5", "--max-seconds"),
        (RESTORE, "--nodata -9999", "--nodata"),
        (RESTORE, "--noise auto", None),
        (f"{RESTORE} --noise 0.01", "--noise 0.02", "own units"),
        (f"{RESTORE} --noise 2", "--noise jpeg", "--noise jpeg"),
        (f"{RESTORE} --noise 2", "--noise auto", "--noise auto"),
        (f"{RESTORE} --noise impulse", "--noise impulse:fraction=0.2", "fraction"),
        (f"{RESTORE} -m vancittert --set denoiser=none", "--set sigma=3", "sigma"),
        (f"{RESTORE} -m vancittert --set denoiser=none", "--set threshold=3", "threshold"),
        (f"{RESTORE} -m vancittert --set denoiser=none --noise 1", "--max-iterations 3", "180"),
        (f"{RESTORE} -m pde-lsq --set diffusion=none", "--set k=3", "pde-lsq's k"),
        (DEGRADE, "--seed 1", "--seed"),
        (f"{DEGRADE} --noise jpeg", "--seed 1", "--seed"),
        (DEGRADE, "--noise auto", "--noise auto"),
        (DEGRADE, "--data-range 100", "--data-range"),
        (DEGRADE.replace("box:size=3", "none"), "--linear", "--linear"),
        (DEGRADE.replace("box:size=3", "none"), "--boundary periodic", "--boundary"),
    ],
)
def test_the_result_is_indeed_the_same(run, command, option, named):
    before = run(f"{command} --no-provenance").stderr, Path("o.png").read_bytes()
    said = run(f"{command} {option} --no-provenance --overwrite").stderr
    assert Path("o.png").read_bytes() == before[1]
    assert (named in said and "no effect" in said) if named else "no effect" not in said + before[0]


@pytest.mark.parametrize(
    "line, named",
    [
        (f"{PLAN} -m huber -m wiener", "--method is given 2 times"),
        (f"{PLAN} --detect --no-detect", "--detect is given 2 times"),
        (f"{PLAN} --set views=1 --set views=2", "views is given more than once"),
        (f"{PLAN} --psf disk:radius=1,radius=2", "radius is given more than once"),
        (f"{PLAN} --psf gaussian:sigma=1,angle=30", "angle"),
        (f"{PLAN} -m variational --set bound=noise --set slack=1", "slack"),
        (f"{PLAN} -c c.yaml -m wiener", "the config's params"),
        (f"{PLAN} -c c.yaml", "only degrade reads the config's seed"),
        (f"{DEGRADE} -c c.yaml --noise 1", "only restore reads the config's method, params"),
        ("degrade in -o out --psf k.txt --format bmp --provenance --dry-run", "--provenance"),
        (f"{PLAN} --shard 2/2", "holds no image"),
        (f"{PLAN} --memory 9999T", "more than"),
        ("degrade in -o all.tif --psf none --dry-run", "is a folder"),
        ("degrade in/0.png -o - --psf none --skip-existing --dry-run", "--skip-existing"),
        ("restore in -o . --psf none --history h.csv --shard 2/2", "--history"),
        (f"{EVALUATE} --min psnr=40 --min psnr=30", "psnr is given more than once"),
        (f"{EVALUATE} --channel y", "--channel y"),
        (f"{EVALUATE} --crop 1 --align 2", "--crop"),
        (f"{EVALUATE} --overwrite", "--overwrite"),
        (f"{EVALUATE} -r", "--recursive"),
        (f"{COMPARE} --psf-center", "--psf-center"),
        (f"{COMPARE} --channel y", "--channel affects"),
        (f"{COMPARE} --sweep balance=1,2 --set balance=3", "--set balance"),
        (f"{COMPARE} --sweep noise=1,2 --noise 3", "--noise"),
        ("psf render box:size=3 -o k.npy --psf-background", "--psf-background"),
        ("psf render box:size=3 -o a.npy -o b.npy", "--output is given 2 times"),
    ],
)
def test_a_warning_names_it_unless_quiet(run, line, named):
    assert run(line).stderr.count(named) == 1
    assert not run(f"{line} -q --overwrite".replace("--skip-existing", "")).stderr


@pytest.mark.parametrize(
    "line",
    [
        f"{PLAN} -m huber --max-iterations 3 --noise 2 --reference in --history h.csv",
        "restore in -r -o out --psf k.txt --psf-center --format jpg --quality 80 --dry-run",
        f"{DEGRADE} --noise impulse --seed 1 --data-range 200 --linear --boundary periodic",
        "evaluate in --reference in -r --crop 3 --align 2 --csv r.csv --overwrite",
    ],
)
def test_options_with_an_effect_get_none(run, line):
    assert "warning" not in run(line).stderr

"""The Python functions that release 18f12ad documented. The argument names the step to run."""

import json
import sys
from pathlib import Path

import numpy as np

import restore_cli
import restore_cli.methods


def write_field():
    squares = np.square(np.indices((7, 7)) - 3).sum(axis=0)
    kernels = np.exp(-squares / (2 * np.reshape([1.0, 1.1, 1.2, 1.3], (2, 2, 1, 1)) ** 2))
    np.save("made/field.npy", np.float32(kernels / kernels.sum(axis=(2, 3), keepdims=True)))


def crop_psf():
    psf = np.load("whole.npy")
    z, y, x = (side // 2 for side in psf.shape)
    np.save("core.npy", psf[z - 4 : z + 5, y - 7 : y + 8, x - 7 : x + 8])


def write_cells():
    z, y, x = np.indices((8, 24, 24))
    shell = np.abs(np.sqrt(9 * (z - 4) ** 2 + (y - 11) ** 2 + (x - 12) ** 2) - 7) < 1
    np.save("made/cells.npy", np.uint8(10 + 200 * shell))


def call_functions():
    image, psf = np.load("made/blurred.npy")[8:40, 8:40], "gaussian:sigma=1.15"
    methods = ["vancittert", "rcls", "hybrid", "variational", "pde-lsq", "huber", "wiener"]
    records = {}
    for method in [*methods, "richardson-lucy", "gradient"]:
        assert method in restore_cli.methods.names()
        result, record = restore_cli.restore_with_record(
            image, psf, method, noise=2, max_iterations=8
        )
        assert record.planes[0].sigma == 2 and record.method == method
        records[method] = record.as_json()
        np.save(f"made/{method}.npy", result)
    Path("made/records.json").write_text(json.dumps(records) + "\n")

    stack, options = np.load("made/stack.npy"), {"voxel_size": (0.3, 0.1, 0.1)}
    result = restore_cli.restore(
        stack, "made/confocal.tif", "richardson-lucy", max_iterations=5, **options
    )
    np.save("made/richardson-lucy-volume.npy", result)

    colour, mask = np.stack([image[:16, :16]] * 3, axis=-1), np.eye(16, dtype=bool)
    psfs = ["none", "box:size=3", [[1, 2, 1]]]
    blurred = restore_cli.degrade(colour, psfs=psfs, noise=1, seed=3, mask=mask, linear=True)
    np.save("made/colour.npy", blurred)
    assert restore_cli.evaluate(blurred, colour, channel="y", crop=1, data_range=255)["psnr"] > 20

    stars = np.kron(np.ones((4, 4)), np.pad([[1e4]], 16))
    stars = restore_cli.degrade(stars, "gaussian:sigma=1.5", noise=1)
    assert round(restore_cli.estimate_psf(stars, "points", size=15).max(), 2) == 0.07
    try:
        restore_cli.restore(image, "disk:radius=-1")
    except restore_cli.RestoreError as error:
        assert isinstance(error, ValueError)
    else:
        raise AssertionError("a negative radius was accepted")


globals()[sys.argv[1]]()

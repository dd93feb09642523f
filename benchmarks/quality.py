"""Compare the default method with published figures, the other methods and the peers."""

import time
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal

from benchmarks.common import (
    DATA,
    DOCS,
    METHODS,
    central_crop,
    classic,
    colour_photos,
    degrade,
    gains,
    grey_photos,
    kernel,
    restore,
    save,
    scores,
    star_field,
    table,
    write_blurred_crops,
)
from benchmarks.papers import SCENARIOS, with_published
from benchmarks.peers import PEERS
from restore_cli import config
from restore_cli.psf import sources

IDD_BM3D = {
    "cameraman": (31.08, 29.28, 31.21, 28.60, 27.67, 34.71),
    "lena": (35.22, 33.65, 34.75, 33.78, 34.01, 36.37),
}
"""IDD-BM3D's PSNR in the six scenarios, as Liu and Lu (2017) list it."""
VEM = {2.55: 31.93, 7.65: 28.47}
"""VEM's PSNR on Set12 by the noise's σ (Nan, Quan and Ji, CVPR 2020)."""
LEVIN = DATA / "levin"
BLURS = ("shake:size=21", "gaussian:sigma=1.6", "disk:radius=4")


def scenarios() -> str:
    save("truth", classic(*IDD_BM3D))
    ours = []
    for path in SCENARIOS:
        degrade("truth", "-c", path)
        restore(
            "--boundary periodic --psf",
            sources.describe(config.load(path)["psf"]),
        )
        ours.append(scores("psnr"))
    rows = [
        [name, *with_published(mine, theirs), f"{np.mean(mine - theirs):+.2f}"]
        for (name, theirs), mine in zip(IDD_BM3D.items(), np.transpose(ours), strict=True)
    ]
    return table(["PSNR in scenario", *range(1, 7), "Mean difference"], rows)


def set12() -> str:
    """Score Set12 under Levin's kernels, keeping only the valid part of each convolution."""
    names = {path.stem for path in (DATA / "classic").glob("*.png")} - {"jetplane", "lena256"}
    scenes, rng, rows = classic(*sorted(names)), np.random.default_rng(0), []
    for sigma, published in VEM.items():
        truths, blurred, kernels = {}, {}, {}
        for (name, scene), n in product(scenes.items(), range(1, 9)):
            psf = kernels[f"{name}{n}"] = np.loadtxt(LEVIN / "psf" / f"im1_k{n}.txt")
            seen = signal.fftconvolve(np.float64(scene), psf / psf.sum(), "valid")
            blurred[f"{name}{n}"] = np.float32(seen + rng.normal(0, sigma, seen.shape))
            truths[f"{name}{n}"] = scene[tuple(slice(k // 2, -(k // 2)) for k in psf.shape)]
        for folder, images in (("truth", truths), ("blurred", blurred), ("psf", kernels)):
            save(folder, images)
        restore("--psf psf/{stem}.npy --dtype uint8 --data-range 255")
        rows.append([f"σ = {sigma}", scores("psnr").mean(), published])
    return table([f"{len(truths)} pairs", "PSNR", "VEM's"], rows)


def levin_row(label: str, *flags: object, reach: int = 5) -> list:
    restore(*flags, source=LEVIN / "blurred")
    psnr = scores("psnr", f"--crop 15 --align {reach}", truth=LEVIN / "sharp")
    return [label, psnr.mean(), psnr[16:].mean(), psnr.min()]


def levin(methods: tuple[str, ...] = ("learned", "vancittert", "huber", "wiener")) -> str:
    rows = [
        levin_row(f"`{m}`", "--method", m, "--psf", LEVIN / "psf" / "{stem}.txt") for m in methods
    ]
    return table(["PSNR", "All 32", "im3 and im4", "Worst"], rows)


def faults() -> str:
    """Measure the gain over the noiseless blurred image, under realistic degradations."""
    shake, photos, rows = "shake:size=21", colour_photos(), []
    turned = ndimage.rotate(np.pad(kernel(shake), 2), 5, reshape=False, order=1)
    np.save("turned.npy", turned)
    cases = {
        "JPEG quality 80": (1, "--noise 1 --noise jpeg:quality=80", shake),
        "Poisson, 4 photons a level": (1, "--noise poisson:gain=0.25", shake),
        "3% impulses": (1, "--noise 1 --noise impulse:fraction=0.03", shake),
        "Clipped highlights (×1.5)": (1.5, "--noise 1", shake),
        "PSF rotated by 5°": (1, "--noise 1", "turned.npy"),
    }
    for label, (exposure, noise, told) in cases.items():
        scenes = {name: np.float32(photo) * exposure for name, photo in photos.items()}
        write_blurred_crops(scenes, "--psf", shake, output="noiseless")
        write_blurred_crops(scenes, "--psf", shake, noise)
        restore("--psf", told)
        lead = scores("isnr", "--degraded noiseless")
        rows.append([label, *lead, lead.mean()])
    return table(["Gain, dB", *photos, "Mean"], rows)


def methods() -> str:
    """Report each method's mean gain, with the lowest in brackets."""
    blurs, columns = (*BLURS, "shake:size=41"), []
    for blur in blurs:
        write_blurred_crops(grey_photos(), "--noise 2 --psf", blur)
        columns.append([])
        for method in METHODS:
            restore("--psf", blur, "--method", method)
            gain = gains()
            columns[-1].append(f"{gain.mean():.2f} ({gain.min():.1f})")
    rows = [[f"`{method}`", *cells] for method, *cells in zip(METHODS, *columns, strict=True)]
    return table(["Gain, dB", *(f"`{blur}`" for blur in blurs)], rows)


def science() -> str:
    rows = []
    cases = [
        ("Stars", 60, 0, "moffat:fwhm=3", "2"),
        ("Crowded stars", 600, 0, "gaussian:sigma=1.5", "poisson:gain=1,sigma=2"),
        ("Spots", 60, 1.5, "airy:radius=4", "poisson:gain=1,sigma=2"),
        ("Faint spots", 60, 2.5, "gaussian:sigma=2", "10"),
    ]
    for label, count, width, blur, noise in cases:
        (scene, places), sky = star_field(count + round(10 * width), count, width), 100
        save("truth", {"field": scene + sky})
        degrade("truth", "--psf", blur, "--noise", noise)
        observed, row = np.load("blurred/field.npy"), [label]
        for method in ("wiener", "learned"):
            restore("--psf", blur, "--method", method)
            row.append(gains()[0])
        result = np.load("out/field.npy") - sky
        # A false source is a peak above 5σ of the input's noise, away from all true sources.
        away = np.ones(scene.shape, bool)
        away[tuple(places)] = False
        away = ndimage.distance_transform_edt(away) > 3 + 2 * width
        sigma = 1.4826 * np.median(np.abs(np.diff(observed))) / 2**0.5
        false = (result == ndimage.maximum_filter(result, 5)) & away & (result > 5 * sigma)
        rows.append([*row, f"{100 * (result.sum() / scene.sum() - 1):+.2f}%", int(false.sum())])
    return table(
        ["", "`wiener`'s gain", "`learned`'s gain", "Flux above the sky", "False sources"], rows
    )


def peers() -> str:
    from skimage import data

    scenes = {"camera": central_crop(data.camera(), 512)} | classic("lena")
    results: dict[str, list] = {}
    for blur in BLURS:
        write_blurred_crops(scenes, "--noise 2 --psf", blur)
        for method in (*METHODS, "learned --set views=2", "learned --set views=8"):
            # The second image of a run is timed, when the method is loaded.
            seconds = min(r["seconds"] for r in restore("--psf", blur, "--method", method, "-j 1"))
            results.setdefault(method, []).append((gains().mean(), seconds))
        for name, solve in PEERS.items():
            times = []
            for path in Path("blurred").iterdir():
                started = time.process_time()
                result = solve(np.float32(np.load(path)), kernel(blur), 2)
                times.append(time.process_time() - started)
                np.save(Path("out", path.name), np.uint8(np.rint(result.clip(0, 255))))
            results.setdefault(name, []).append((gains().mean(), min(times)))
    megapixels = np.load("truth/lena.npy").size / 1e6
    means = {name: np.mean(values, axis=0) / (1, megapixels) for name, values in results.items()}
    figure = Figure((8, 4.6), layout="constrained")
    axes = figure.subplots()
    for name in (*METHODS, *PEERS):
        gain, seconds = means[name]
        colour = "tab:gray" if name in PEERS else "tab:red" if name == "learned" else "tab:blue"
        axes.plot(seconds, gain, "s" if name in PEERS else "o", color=colour)
        axes.annotate(
            name, (seconds, gain), (6, -3), textcoords="offset points", color=colour, size=9
        )
    axes.set(xscale="log", xlabel="Seconds per megapixel, one core", ylabel="gain in PSNR, dB")
    axes.margins(x=0.2)
    axes.grid(alpha=0.25)
    figure.savefig(DOCS / "images" / "quality-time.png", dpi=100)
    ranked = sorted(means.items(), key=lambda item: -item[1][0])
    rows = [[name if name in PEERS else f"`{name}`", *values] for name, values in ranked]
    return table(["", "Gain, dB", "Seconds per megapixel, one core"], rows)


TABLES = (scenarios, set12, levin, faults, science, methods, peers)

"""Reproduce the five papers' tables and figures. The papers' own values are in brackets."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import (
    CONFIGS,
    DOCS,
    classic,
    degrade,
    gains,
    history,
    restore,
    save,
    scores,
    table,
)
from restore_cli.imaging import Array

SCENARIOS = [CONFIGS / "liu-lu" / f"scenario-{n}.yaml" for n in range(1, 7)]
LIU_LU = {
    ("bm3d", "cameraman"): (30.73, 28.71, 30.57, 28.25, 27.43, 34.65),
    ("bm3d", "lena"): (35.29, 33.41, 34.53, 33.70, 33.91, 36.46),
    ("wavelet", "cameraman"): (28.62, 26.52, 27.99, 26.18, 26.04, 32.23),
    ("wavelet", "lena"): (33.90, 32.38, 32.85, 32.43, 32.87, 34.27),
}
JETPLANE = {
    "input": (24.98, 24.84, 23.43, 27.31, 26.84, 29.85),
    "fixed": (35.03, 32.84, 34.57, 32.91, 32.04, 36.65),
    "adaptive": (35.44, 33.34, 34.29, 33.35, 32.42, 36.27),
}
HONG = {  # MSE, SSIM and iterations of RCLS, then of the hybrid; cameraman, then lena
    ("gaussian", 5): ((2423, 0.161, 64, 471, 0.495, 9), (1799, 0.230, 66, 303, 0.612, 10)),
    ("gaussian", 10): ((691, 0.304, 38, 409, 0.592, 9), (493, 0.432, 39, 260, 0.677, 10)),
    ("gaussian", 20): ((324, 0.490, 66, 305, 0.642, 35), (212, 0.647, 64, 189, 0.730, 38)),
    ("gaussian", 30): ((202, 0.677, 135, 201, 0.678, 133), (139, 0.772, 123, 139, 0.772, 123)),
    ("motion", 5): ((3071, 0.150, 63, 458, 0.506, 8), (2336, 0.204, 66, 288, 0.633, 9)),
    ("motion", 10): ((1049, 0.252, 47, 393, 0.605, 8), (797, 0.352, 49, 245, 0.703, 9)),
    ("motion", 20): ((350, 0.446, 74, 280, 0.636, 54), (241, 0.598, 74, 174, 0.734, 53)),
    ("motion", 30): ((182, 0.671, 134, 181, 0.671, 134), (125, 0.773, 127, 125, 0.773, 127)),
}
KITCHENER = (  # cameraman, lena, phantom
    (3.62, 3.57, 8.20),
    (3.50, 3.42, 7.4),
    (3.19, 3.33, 7.0),
    (2.99, 3.00, 5.35),
    (2.38, 2.63, 3.53),
)


def with_published(ours: Array, theirs: Array, form: str = ".2f") -> list[str]:
    """Format each of our values with the published one in brackets."""
    return [f"{a:{form}} ({b:{form}})" for a, b in zip(ours, theirs, strict=True)]


def liu_lu() -> str:
    save("truth", classic("cameraman", "lena"))
    ours = {"bm3d": [], "wavelet": []}
    for config in SCENARIOS:
        degrade("truth", "-c", config)
        for denoiser, values in ours.items():
            restore("-c", config, f"--set denoiser={denoiser}")
            values.append(scores("psnr"))
    rows = [
        [
            f"{denoiser}, {name}",
            *with_published(np.array(ours[denoiser])[:, int(name == "lena")], paper),
        ]
        for (denoiser, name), paper in LIU_LU.items()
    ]
    return table(["PSNR in scenario", *range(1, 7)], rows)


def liu_lu_schedules() -> str:
    save("truth", classic("jetplane"))
    ours = {"fixed": [], "adaptive": []}
    for config in SCENARIOS:
        degrade("truth", "-c", config)
        for schedule, values in ours.items():
            restore("-c", config, f"--set schedule={schedule}")
            values.append(gains()[0])
    rows = [
        [name, *with_published(ours[name], np.subtract(JETPLANE[name], JETPLANE["input"]))]
        for name in ours
    ]
    return table(["Gain in scenario", *range(1, 7)], rows)


def liu_lu_robustness() -> str:
    save("truth", classic("cameraman"))
    degrade("truth", "-c", SCENARIOS[4])
    sigmas, rows = (5, 7.5, 10), []
    for interval in (25, 50, 100):
        rows.append([f"s = {interval}"])
        for sigma in sigmas:
            restore("-c", SCENARIOS[4], f"--set sigma={sigma} --set interval={interval}")
            rows[-1].append(scores("psnr")[0])
    return table(["PSNR", *(f"σ = {sigma}" for sigma in sigmas)], rows)


def liu_lu_wrong_psf() -> str:
    save("truth", classic("jetplane"))
    common, values = "--noise gaussian:bsnr=40 --boundary periodic --data-range 255", []
    degrade("truth", "--psf gaussian:sigma=2 --dtype float32", common)
    for sigma in (1.8, 2, 2.2):
        restore(f"--psf gaussian:sigma={sigma} --method vancittert", common)
        values.append(scores("psnr")[0])
    change = with_published(100 * (np.array(values) / values[1] - 1), (-2, 0, -4), "+.0f")
    return table(["PSF width", "−10%", "true", "+10%"], [["PSNR", *values], ["Change, %", *change]])


def hong() -> str:
    save("truth", classic("cameraman", "lena256"))
    rows = {"cameraman": [], "lena": []}
    for (blur, snr), paper in HONG.items():
        config, ours = CONFIGS / "hong" / f"{blur}-{snr}db.yaml", []
        degrade("truth", "-c", config)
        for method in ("rcls", "hybrid"):
            counts = [record["iterations"] for record in restore("-c", config, "--method", method)]
            ours += [scores("mse"), scores("ssim"), counts]
        for name, mine, theirs in zip(rows, np.transpose(ours), paper, strict=True):
            cells = (
                with_published([a], [b], ".3f" if b < 1 else ".0f")[0]
                for a, b in zip(mine, theirs, strict=True)
            )
            rows[name].append([f"{name}, {blur}, {snr} dB", *cells])
    header = ["", "RCLS: MSE", "SSIM", "iterations", "Hybrid: MSE", "SSIM", "iterations"]
    return table(header, rows["cameraman"] + rows["lena"])


def hong_z() -> str:
    save("truth", classic("cameraman"))
    config, rows = CONFIGS / "hong" / "gaussian-10db.yaml", []
    degrade("truth", "-c", config)
    for z in (0.05, 0.06, 0.07, 0.08, 0.09, 0.1):
        [record] = restore("-c", config, f"--set z={z}")
        rows.append([z, round(scores("mse")[0]), f"{scores('ssim')[0]:.3f}", record["iterations"]])
    return table(["Z", "MSE", "SSIM", "Iterations"], rows)


def phantom(side: int = 256) -> Array:
    """Shepp and Logan's original (1974): value, two half-axes, centre and angle of each ellipse."""
    ellipses = [
        (2, 0.69, 0.92, 0, 0, 0),
        (-0.98, 0.6624, 0.874, 0, -0.0184, 0),
        (-0.02, 0.11, 0.31, 0.22, 0, -18),
        (-0.02, 0.16, 0.41, -0.22, 0, 18),
        (0.01, 0.21, 0.25, 0, 0.35, 0),
        (0.01, 0.046, 0.046, 0, 0.1, 0),
        (0.01, 0.046, 0.046, 0, -0.1, 0),
        (0.01, 0.046, 0.023, -0.08, -0.605, 0),
        (0.01, 0.023, 0.023, 0, -0.605, 0),
        (0.01, 0.023, 0.046, 0.06, -0.605, 0),
    ]
    axis, image = np.linspace(-1, 1, side), np.zeros((side, side), np.float32)
    for value, a, b, x, y, angle in ellipses:
        point = (axis - x + 1j * (-axis[:, None] - y)) * np.exp(-1j * np.radians(angle))
        image += value * ((point.real / a) ** 2 + (point.imag / b) ** 2 <= 1)
    return image * 127.5


def kitchener() -> str:
    images = classic("cameraman", "lena256") | {"phantom": phantom()}
    save("truth", {name: np.float32(image) for name, image in images.items()})
    rows = []
    for number, paper in enumerate(KITCHENER, 1):
        config = CONFIGS / "kitchener" / f"dyn-{number}.yaml"
        degrade("truth", "-c", config)
        restore("-c", config)
        rows.append([f"Dyn-{number}", *with_published(gains(), paper)])
    return table(["ISNR", "cameraman", "lena", "phantom"], rows)


def kitchener_mu() -> str:
    save("truth", classic("cameraman", "lena256") | {"phantom": phantom()})
    config, figure = CONFIGS / "kitchener" / "dyn-1.yaml", Figure((10, 3.4), layout="constrained")
    by_noise, by_image = figure.subplots(1, 2)
    sigmas, finals = (12, 6, 3, 1.5, 0.75), []
    for name, sigma in [*product(["cameraman"], sigmas), *product(["lena256", "phantom"], [6])]:
        degrade(f"truth/{name}.npy", "-c", config, "--noise", sigma, output="one.npy")
        restore("-c", config, "--noise", sigma, "--history h.csv", source="one.npy")
        mu = history("h.csv")["mu"]
        finals.append(f"{mu[-1]:.3f}")
        for axes in [by_noise] * (name == "cameraman") + [by_image] * (sigma == 6):
            axes.plot(mu, label=f"{name}, σ = {sigma}")
    for axes in (by_noise, by_image):
        axes.set(xlabel="time step", ylabel="μ", ylim=(0, 1))
        axes.legend(fontsize="small")
    figure.savefig(DOCS / "images" / "kitchener.png", dpi=90)
    return table(["Noise σ", *map(str, sigmas)], [["Final μ", *finals[: len(sigmas)]]])


def yu() -> str:
    save("truth", classic("cameraman", "lena256"))
    variants = ["diffusion=none", "diffusion=you-kaveh", "scheme=step-3", "diffusion=improved"]
    rows = []
    for blur, noise in product(("motion", "defocus"), ("gaussian", "impulse")):
        config = CONFIGS / "yu" / f"{blur}-{noise}.yaml"
        degrade("truth", "-c", config)
        values = [scores("psnr", of="blurred")]
        for variant in variants:
            restore("-c", config, "--set", variant)
            values.append(scores("psnr"))
        for name, row in zip(("cameraman", "lena"), np.transpose(values), strict=True):
            rows.append([f"{name}, {blur}, {noise}", *row])
    return table(
        ["PSNR", "Input", "Least squares alone", "You-Kaveh", "Step 3", "The method"], rows
    )


def pelletier() -> str:
    save("truth", classic("cameraman"))
    config, figure = CONFIGS / "pelletier.yaml", Figure((12, 3), layout="constrained")
    degrade("truth", "-c", config)
    cases, rows = ((1e-4, 10), (1e-3, 10), (1e-2, 2), (0.1, 2)), []
    restore("-c", config)  # compiles
    for (weight, threshold), axes in zip(cases, figure.subplots(1, 4), strict=True):
        runs = []
        for precondition in ("true", "false"):
            given = f"--set weight={weight} --set threshold={threshold}"
            given += f" --set precondition={precondition}"
            restore("-c", config, given, "--tolerance 0 --max-iterations 500 --history h.csv")
            runs.append(history("h.csv"))
        least = min(run["cost"].min() for run in runs)
        steps = [int(np.argmax(run["cost"] <= 1.001 * least)) for run in runs]
        # The first row's time includes loading the compiled code, so times are per later step.
        times = [
            np.diff(run["seconds"]).mean() * (n + 1) for run, n in zip(runs, steps, strict=True)
        ]
        gap = abs(runs[0]["cost"][-1] / runs[1]["cost"][-1] - 1)
        edges = int(runs[0]["edges"][-1])
        rows.append(
            [
                f"{weight:g}, {threshold}",
                *(n + 1 for n in steps),
                f"{times[1] / times[0]:.1f}×",
                f"{gap:.0e}",
                edges,
            ]
        )
        for run, label in zip(runs, ("preconditioned", "plain"), strict=True):
            axes.semilogy(run["iteration"][:150], run["cost"][:150] / least - 1, label=label)
        axes.set(title=f"λ = {weight:g}, T = {threshold}", xlabel="iteration", ylim=(1e-5, 10))
    figure.axes[0].set(ylabel="cost above the least")
    figure.axes[0].legend()
    figure.savefig(DOCS / "images" / "pelletier.png", dpi=80)
    return table(
        ["λ, T", "Preconditioned", "Plain", "Faster by", "Final costs differ by", "K"], rows
    )


TABLES = (
    liu_lu,
    liu_lu_schedules,
    liu_lu_robustness,
    liu_lu_wrong_psf,
    hong,
    hong_z,
    kitchener,
    kitchener_mu,
    yu,
    pelletier,
)

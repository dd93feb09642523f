"""Train the network behind `--psf auto`: python -m training.kernel runs/kernel.pt runs/grey.pt

It learns, through the least-squares fit itself, which edges give the best next kernel. Its inputs
are a pool of its own earlier estimates, so it meets the mistakes that it makes.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor, nn

from restore_cli.estimation.free_form import CUT, FIT_STEPS
from restore_cli.estimation.window import Window
from restore_cli.imaging import Array, psf
from restore_cli.imaging.blur import Blur, roughness
from restore_cli.imaging.measured import centre_of_mass
from training.degradations import through_camera
from training.export import save
from training.network import Stage, conv
from training.scenes import Scenes, log_uniform, photo_paths
from training.train import Muon

FRAME, GRID, SIZE = 104, 120, 23
POOL, BATCH, RENEWAL = 48, 6, 0.25


class EdgeFinder(nn.Module):
    """Gives the sharp gradients to fit a kernel to, and a weight for each pixel's misfit."""

    def __init__(self) -> None:
        super().__init__()
        self.stage, self.gates = Stage(1, 32, 2), conv(32, 8)
        self.gates.weight.data *= 0.05

    def forward(self, image: Tensor, steps: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        cautious, bolder = steps[:, :1], steps[:, 1:] - steps[:, :1]
        sharp, features = self.stage(image + cautious, cautious, bolder, levels, 0)
        gate, weight = F.pixel_shuffle(self.gates(features).float(), 2).sigmoid().split(1, dim=1)
        edges = torch.cat([sharp.roll(-1, axis) - sharp for axis in (2, 3)], dim=1)
        return edges * 2 * gate, 3 * weight


def wrapped(kernels: Tensor, side: int) -> Tensor:
    """With the origin moved to the corner of a larger square."""
    size = kernels.shape[-1]
    return F.pad(kernels, (0, side - size) * 2).roll((-(size // 2),) * 2, (-2, -1))


def around_origin(images: Tensor, size: int) -> Tensor:
    return images.roll((size // 2,) * 2, (-2, -1))[..., :size, :size]


def next_kernels(edges: Tensor, weights: Tensor, observed: Tensor, kernels: Tensor) -> Tensor:
    """`restore_cli.estimation.free_form.fit_kernel`, differentiable and for a batch."""
    rfft, irfft, small = torch.fft.rfft2, torch.fft.irfft2, 2 * SIZE + 2
    sharp = rfft(edges)
    predicted = irfft(sharp * rfft(wrapped(kernels, GRID))[:, None])
    completed = rfft(predicted + weights * (observed - predicted))
    target = around_origin(irfft((sharp.conj() * completed).sum(1)), SIZE)
    lags = around_origin(irfft((sharp.real**2 + sharp.imag**2).sum(1)), 2 * SIZE - 1)
    response = rfft(wrapped(lags, small)).real
    step, best, ahead = 1 / response.abs().amax((1, 2), keepdim=True), kernels, kernels
    for count in range(FIT_STEPS):
        slope = irfft(rfft(ahead, (small, small)) * response)[:, :SIZE, :SIZE] - target
        previous, best = best, F.relu(ahead - step * slope)
        ahead = best + count / (count + 3) * (best - previous)
    best = F.relu(best - CUT * best.amax((1, 2), keepdim=True)) + 1e-9
    return best / best.sum((1, 2), keepdim=True)


def harm(kernels: Tensor, truths: Tensor) -> Tensor:
    """The log error that each kernel causes, a shift aside, as a Wiener filter amplifies it."""
    side, axis = 48, torch.arange(SIZE) - SIZE // 2.0
    told, true = (torch.fft.rfft2(wrapped(each, side)) for each in (kernels, truths))
    down, across = ((kernels - truths).sum(other) @ axis for other in (2, 1))
    phase = down[:, None, None] * torch.fft.fftfreq(side)[:, None]
    phase = phase + across[:, None, None] * torch.fft.rfftfreq(side)
    error = told * torch.exp(2j * torch.pi * phase) - true
    rough, power = torch.from_numpy(roughness((side, side))) + 0.01, true.real**2 + true.imag**2
    gain = 1 / (power + 0.02 * rough + 0.01)
    return torch.log(((error.real**2 + error.imag**2) * gain / rough).mean((1, 2)) + 0.015)


def on_canvas(kernel: Array) -> Array:
    """Centred to the nearest pixel, and SIZE square."""
    padded = np.pad(kernel, SIZE)
    top, left = (
        np.rint(centre_of_mass(padded)).astype(int) + np.array(padded.shape) // 2 - SIZE // 2
    )
    kernel = padded[top : top + SIZE, left : left + SIZE]
    return (kernel / kernel.sum()).astype(np.float32)


def true_kernel(rng: np.random.Generator, size: int) -> Array:
    shapes = [
        psf.Shake(size | 1, int(rng.integers(2**31))),
        psf.Motion(size, rng.uniform(0, 180)),
        psf.Disk(size / 3),
        psf.Gaussian(size / 8),
        psf.Identity(),
    ]
    kernel = on_canvas(shapes[rng.choice(5, p=[0.76, 0.08, 0.06, 0.05, 0.05])].render())
    return on_canvas(ndimage.gaussian_filter(kernel, rng.uniform(0, 0.7)))


def first_guess(rng: np.random.Generator, truth: Array) -> Array:
    """What a coarser level might pass on: soft, uneven, with parts missing and parts invented."""
    uneven = ndimage.gaussian_filter(rng.normal(size=truth.shape), 2.5)
    guess = ndimage.gaussian_filter(
        truth * np.exp(uneven * rng.uniform(0, 9)), rng.uniform(0.4, 1.4)
    )
    guess = on_canvas(ndimage.zoom(guess, rng.uniform(0.8, 1.1), order=1))
    stray = ndimage.gaussian_filter(
        true_kernel(rng, int(rng.integers(3, 22))), rng.uniform(0.5, 1.5)
    )
    return on_canvas(guess + stray * rng.uniform() ** 3)


def new_case(rng: np.random.Generator, scenes: Scenes) -> list:
    """A window, its true kernel, and the present estimate."""
    from_nothing = rng.random() < 0.3
    truth = true_kernel(rng, int(rng.integers(3, 12 if from_nothing else 22)))
    clean = Blur(truth, (side := FRAME + SIZE + 1, side))(scenes.draw(rng, side))
    clean = clean[:, SIZE // 2 :, SIZE // 2 :][:, :FRAME, :FRAME]
    if rng.random() < 0.2:
        observed = through_camera(rng, clean)
    else:
        observed = clean + rng.normal(0, log_uniform(rng, 0.3, 3), clean.shape)
    sigma = float((observed - clean).std()) * log_uniform(rng, 0.5, 1.3)
    guess = on_canvas(psf.Gaussian(0.6).render()) if from_nothing else first_guess(rng, truth)
    return [Window(observed[0], sigma, (GRID, GRID)), truth, guess]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("grey", type=Path, help="its first stage is the starting point")
    parser.add_argument("--data", type=Path, default=os.environ.get("RESTORE_CLI_DATA"))
    parser.add_argument("--steps", type=int, default=10000)
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    network = EdgeFinder().to(memory_format=torch.channels_last)
    ends = [network.stage.tail.weight, network.gates.weight]
    inner = [weight for weight in network.parameters() if all(weight is not end for end in ends)]
    optimisers, rates, done = [Muon(inner, 0), torch.optim.Adam(ends)], [0.004, 0.0006], 0
    if args.checkpoint.exists():
        saved = torch.load(args.checkpoint)
        network.load_state_dict(saved["network"])
        done = saved["step"]
    else:
        grey = torch.load(args.grey)["network"].items()
        network.stage.load_state_dict({k[9:]: v for k, v in grey if k.startswith("stages.0.")})

    scenes, rng = Scenes(photo_paths(args.data, validation=False), 1), np.random.default_rng(done)
    pool, losses = [new_case(rng, scenes) for _ in range(POOL)], []
    for step in range(done + 1, args.steps + 1):
        cases = [pool[index] for index in rng.choice(POOL, BATCH, replace=False)]
        rows = [
            (
                *window.inputs(Blur(guess, window.grid)).values(),
                window.edges,
                window.known,
                truth,
                guess,
            )
            for window, truth, guess in cases
        ]
        *inputs, observed, known, truths, guesses = (
            torch.from_numpy(np.stack(f)) for f in zip(*rows, strict=True)
        )
        with torch.autocast("cpu", torch.bfloat16):
            edges, weights = network(*inputs)
        kernels = next_kernels(edges, weights * known, observed, guesses)
        network.zero_grad()
        (loss := harm(kernels, truths).mean()).backward()
        losses.append(loss.item())
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for optimiser, rate in zip(optimisers, rates, strict=True):
                for group in optimiser.param_groups:
                    group["lr"] = rate * min(step / 40, 1 - (step - 1) / args.steps)
                optimiser.step()
        for case, kernel in zip(cases, kernels.detach().numpy(), strict=True):
            renew = rng.random() < RENEWAL or not np.isfinite(kernel).all()
            case[:] = new_case(rng, scenes) if renew else [*case[:2], on_canvas(kernel)]
        if step % 250 == 0 or step == args.steps:
            torch.save({"network": network.state_dict(), "step": step}, args.checkpoint)
            print(
                f"step {step}  loss {np.mean(losses[-250:]):.3f}",
                flush=True,
            )
    shapes = {"image": (1, 64, 64), "steps": (2, 64, 64), "levels": (3, 32, 32)}
    save(network, shapes, ["edges", "weights"], "kernel.onnx")


if __name__ == "__main__":
    main()

"""Train a network: python -m training.train runs/grey.pt --steps 30000

Run the same command again to resume. Each batch is determined by the seed and the step's number.
"""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from restore_cli.imaging.operators.blur import Blur
from restore_cli.psf import shapes as psf
from training.blind_network import Blind, example
from training.degradations import Example, degrade
from training.network import COMPUTE_DTYPE, Unrolled, shipped_state
from training.scenes import Scenes, photo_paths

CHECKPOINT_EVERY = 250
UNSCORED_BORDER = 4
"""The width, in pixels, that is left out of the loss. A periodic crop has an
artificial edge there."""


def stack(examples: list[tuple]) -> list[Tensor]:
    return [torch.from_numpy(np.stack(field)) for field in zip(*examples, strict=True)]


def validation_sets(scenes: Scenes) -> dict[str, list[Tensor]]:
    """Degrade held-out photographs, once as in training and once with plain white noise."""
    rng = np.random.default_rng(0)
    mixed = [degrade(rng, scenes.photo(rng, 128)) for _ in range(36)]
    cases = [(psf.Gaussian(1.5), 2), (psf.Disk(4), 1), (psf.Shake(), 2), (psf.Gaussian(0.6), 8)]
    white = []
    for shape, sigma in cases * 9:
        scene, blur = scenes.photo(rng, 128), Blur(shape.render(), (128, 128))
        observed = blur(scene) + sigma * rng.standard_normal(scene.shape, np.float32)
        noise, no = np.full((1, 128, 128), sigma, "f4"), np.zeros((1, 1, 1), "f4")
        white.append(Example(scene, observed, blur.transfer[None], noise, no))
    return {"mixed": stack(mixed), "white": stack(white)}


def psnr(estimate: Tensor, scene: Tensor) -> float:
    error = (estimate - scene)[..., 8:-8, 8:-8]
    return float((10 * torch.log10(255**2 / (error.square().mean((1, 2, 3)) + 1))).mean())


def training_loss(estimates: list[Tensor], scene: Tensor) -> Tensor:
    """Return the log of the mean squared error, so that a decibel counts equally on every crop."""
    errors = (
        (x - scene)[..., UNSCORED_BORDER:-UNSCORED_BORDER, UNSCORED_BORDER:-UNSCORED_BORDER]
        for x in estimates
    )
    losses = [torch.log(error.square().mean((1, 2, 3)) + 2).mean() for error in errors]
    return losses[-1] + 0.02 * sum(losses[:-1])


class Muon(torch.optim.Optimizer):
    """The Muon optimiser: momentum with orthogonalised updates (Jordan et al., 2024).

    PyTorch's own version takes only matrices, one at a time. This one batches convolutions by
    shape.
    """

    def __init__(self, weights: list[Tensor], lr: float) -> None:
        shapes = sorted({weight.shape for weight in weights})
        groups = [{"params": [w for w in weights if w.shape == shape]} for shape in shapes]
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            weights = group["params"]
            gradient = torch.stack([weight.grad.flatten(1) for weight in weights])
            momentum = self.state[weights[0]].setdefault("momentum", torch.zeros_like(gradient))
            update = gradient.lerp(momentum.lerp_(gradient, 0.05), 0.95)
            update = update.mul_(1 / (update.norm(dim=(1, 2), keepdim=True) + 1e-9)).to(
                COMPUTE_DTYPE
            )
            for _ in range(5):
                gram = update @ update.mT
                polynomial = gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315)
                update = update.baddbmm(polynomial, update, beta=3.4445)
            for weight, change in zip(weights, update, strict=True):
                weight.mul_(1 - 0.02 * group["lr"]).sub_(
                    change.view(weight.shape), alpha=group["lr"]
                )


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--data", type=Path, default=os.environ.get("RESTORE_CLI_DATA"))
    parser.add_argument("--start-from", help="a checkpoint to begin with, or 'shipped'")
    parser.add_argument(
        "--finish", action="store_true", help="fine-tune on sharper scenes and fewer wrong PSFs"
    )
    parser.add_argument("--blind", action="store_true", help="train the network that needs no PSF")
    defaults = {"channels": 1, "stages": 5, "width": 32, "depth": 2, "steps": 30000, "batch": 8}
    defaults |= {"crop": 64, "rate": 0.008, "seed": 0, "threads": 1}
    parser.add_argument(
        "--decay", type=int, help="the number of final steps in which the rate falls; default all"
    )
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args()
    if args.data is None:
        parser.error("give --data, or set RESTORE_CLI_DATA")
    return args


def optimise(
    network: torch.nn.Module,
    args: argparse.Namespace,
    loss: Callable[[np.random.Generator], Tensor],
    scores: Callable[[], dict[str, float]],
    shape: dict[str, int] | None = None,
) -> None:
    """Minimise the loss of random batches. Resume from the checkpoint, if it exists."""
    inner = [w for name, w in network.named_parameters() if w.ndim == 4 and "tail" not in name]
    tails = [stage.tail.weight for stage in network.stages]
    optimisers = [
        Muon(inner, args.rate),
        torch.optim.Adam(
            [{"params": tails}, {"params": [network.penalties], "lr": args.rate}],
            args.rate / 10,
            betas=(0.9, 0.99),
        ),
    ]
    rates, done = [group["lr"] for each in optimisers for group in each.param_groups], 0
    if args.checkpoint.exists():
        saved = torch.load(args.checkpoint)
        network.load_state_dict(saved["network"])
        for optimiser, state in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(state)
        done = saved["step"]
    elif args.start_from == "shipped":
        network.adopt(shipped_state(network.channels))
    elif args.start_from:
        network.adopt(torch.load(args.start_from)["network"])
    groups = [group for each in optimisers for group in each.param_groups]

    def report(step: int) -> None:
        text = "  ".join(f"{name} {score:.3f} dB" for name, score in scores().items())
        print(f"step {step}  {text}  {time.process_time():.0f} s of CPU", flush=True)

    report(done)
    args.checkpoint.parent.mkdir(parents=True, exist_ok=True)
    for step in range(done + 1, args.steps + 1):
        network.zero_grad()
        loss(np.random.default_rng([args.seed, step])).backward()
        remaining = (args.steps - step + 1) / (args.decay or args.steps)
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate * min(step / 40, 1, remaining)
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for optimiser in optimisers:
                optimiser.step()
        if step % CHECKPOINT_EVERY == 0 or step == args.steps:
            states = [optimiser.state_dict() for optimiser in optimisers]
            saved = {"shape": shape, "network": network.state_dict(), "optimisers": states}
            torch.save(saved | {"step": step}, partial := args.checkpoint.with_suffix(".part"))
            partial.replace(args.checkpoint)
            report(step)


def train_unrolled(args: argparse.Namespace) -> None:
    shape = {name: getattr(args, name) for name in ("channels", "stages", "width", "depth")}
    network = Unrolled(**shape).to(memory_format=torch.channels_last)
    scenes = Scenes(photo_paths(args.data, validation=False), args.channels, crisp=args.finish)
    held_out = validation_sets(Scenes(photo_paths(args.data, validation=True), args.channels))
    scenes.add_micrographs(args.data / "microscopy" / "sharp")

    def loss(rng: np.random.Generator) -> Tensor:
        crops = (scenes.draw(rng, args.crop) for _ in range(args.batch))
        batch = stack([degrade(rng, crop, exact=args.finish) for crop in crops])
        return training_loss(network(*batch[1:]), batch[0])

    def scores() -> dict[str, float]:
        with torch.no_grad():
            return {name: psnr(network(*s[1:])[-1], s[0]) for name, s in held_out.items()}

    optimise(network, args, loss, scores, shape)


def train_blind(args: argparse.Namespace) -> None:
    network = Blind().to(memory_format=torch.channels_last)
    scenes, unseen = (Scenes(photo_paths(args.data, validation=v), 3) for v in (False, True))
    held_out = stack([example(np.random.default_rng(n), unseen, 128) for n in range(48)])

    def loss(rng: np.random.Generator) -> Tensor:
        observed, noise, *targets = stack(
            [example(rng, scenes, args.crop) for _ in range(args.batch)]
        )
        denoised, sharpened = network(observed, noise)
        return training_loss([denoised], targets[0]) + training_loss([sharpened], targets[1])

    def scores() -> dict[str, float]:
        observed, noise, clean, sharp = held_out
        with torch.no_grad():
            denoised, sharpened = network(observed, noise)
        return {
            "denoising gains": psnr(denoised, clean) - psnr(observed, clean),
            "sharpening gains": psnr(sharpened, sharp) - psnr(denoised, sharp),
        }

    optimise(network, args, loss, scores)


def main() -> None:
    args = arguments()
    torch.manual_seed(args.seed)
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)
    (train_blind if args.blind else train_unrolled)(args)


if __name__ == "__main__":
    main()

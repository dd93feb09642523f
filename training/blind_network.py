"""The network that needs no PSF, in PyTorch. `methods/network/blind.py` runs it in the package.

Its stages are the unrolled network's U-Nets. The first three remove noise, and the last three
remove blur. Some work on the image at half its size, where they cost a quarter and see twice as
far.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from restore_cli.imaging.colour import OPPONENT
from restore_cli.methods.network.blind import BINNING, BRIGHTNESS_SCALE, DENOISING_STAGES
from training.camera import shoot
from training.network import COMPUTE_DTYPE, Stage
from training.scenes import Scenes

ADOPTED_STAGES = 0, 0, 2, 1, 2, 2
"""The stage of the colour network from which each stage starts."""
BOLD_STEP_INPUTS = slice(24, 28)
"""The inputs of a stage's first layer that carry the brightness here."""


class Blind(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.channels, self.width = 3, 32
        self.stages = nn.ModuleList(Stage(3, self.width, depth=2) for _ in BINNING)
        # Each stage first moves the estimate toward the data by 1 / (1 + exp(penalty)).
        penalties = torch.tensor([0.0, 0, 0.5, 2, 2, 2])
        self.penalties = nn.Parameter(penalties[:, None].repeat(1, 3))

    def forward(self, observed: Tensor, noise: Tensor) -> list[Tensor]:
        """Return the denoised image and the sharpened one. `noise` holds each image's bands."""
        basis = torch.from_numpy(OPPONENT)
        estimate = observed = torch.einsum("oc,bchw->bohw", basis, observed)
        memories = dict.fromkeys(BINNING, torch.zeros(1, dtype=COMPUTE_DTYPE))
        estimates = []
        for stage, binning, penalty in zip(self.stages, BINNING, self.penalties, strict=True):
            before, data = (F.avg_pool2d(x, 2) if binning > 1 else x for x in (estimate, observed))
            step = (data - before) * torch.sigmoid(-penalty)[:, None, None]
            levels = (noise / binning)[..., None, None].expand(
                -1, -1, *before[0, 0, ::2, ::2].shape
            )
            with torch.autocast("cpu", enabled=COMPUTE_DTYPE is torch.bfloat16):
                after, memories[binning] = stage(
                    before + step, step, before[:, :1] / BRIGHTNESS_SCALE, levels, memories[binning]
                )
            if binning > 1:
                after = estimate + F.interpolate(after - before, scale_factor=2, mode="bilinear")
            estimates.append(estimate := after)
        results = estimates[DENOISING_STAGES - 1], estimates[-1]
        return [torch.einsum("oc,bohw->bchw", basis, each) for each in results]

    def adopt(self, other: dict[str, Tensor]) -> None:
        """Initialise from the colour network's state, or from that of another blind network."""
        if other["penalties"].shape == self.penalties.shape:
            self.load_state_dict(other)
            return
        for index, source in enumerate(ADOPTED_STAGES):
            for name, weight in self.stages[index].state_dict().items():
                weight.copy_(other[f"stages.{source}.{name}"])
            self.stages[index].head.weight.data[:, BOLD_STEP_INPUTS] = 0
            if BINNING[index] > 1 or index >= DENOISING_STAGES:
                self.stages[index].tail.weight.data *= 0.1


def example(rng: np.random.Generator, scenes: Scenes, size: int) -> tuple[np.ndarray, ...]:
    """Return a shot, its noise bands with errors like the estimator's, and the two targets."""
    shot = shoot(rng, scenes, size)
    common = rng.normal(0, 0.15) if rng.random() < 0.75 else rng.normal(-0.3, 0.4)
    errors = np.exp(common + rng.normal(0, 0.15, 3))
    return shot.observed, np.float32(shot.noise * errors), shot.clean, shot.sharp

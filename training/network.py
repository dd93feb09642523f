"""The unrolled network in PyTorch, for training. The package runs it without PyTorch.

Each stage takes two regularised least-squares steps, a damped one and a bold one, and a U-Net
corrects the result. Alternating a closed-form data step with a learned prior follows Zhang, Van
Gool and Timofte, "Deep unfolding network for image super-resolution", CVPR 2020.
"""

import json

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from restore_cli.imaging.colour import OPPONENT
from restore_cli.imaging.operators.blur import gradient_spectrum
from restore_cli.methods.network import content, names
from restore_cli.methods.network.weights import parse

COMPUTE_DTYPE = torch.bfloat16 if torch.cpu.get_capabilities().get("avx512_bf16") else torch.float32
"""bfloat16 is several times as fast where the CPU supports it, and many times slower elsewhere."""


def conv(inputs: int, outputs: int) -> nn.Conv2d:
    # Without biases, the output scales with the input (Mohan et al., ICLR 2020).
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = conv(width, width), conv(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.relu(self.first(x)))


class Stage(nn.Module):
    """A two-level U-Net (Ronneberger et al., 2015) at half resolution, which
    corrects one estimate."""

    def __init__(self, channels: int, width: int, depth: int) -> None:
        super().__init__()
        self.head = conv(8 * channels + 4 + 3, width)
        self.before, self.after = Residual(width), Residual(width)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2, bias=False)
        self.middle = nn.Sequential(*(Residual(2 * width) for _ in range(depth)))
        self.up = nn.Conv2d(2 * width, 4 * width, 1, bias=False)
        self.tail = conv(width, 4 * channels)
        self.tail.weight.data *= 0.05

    def forward(
        self, estimate: Tensor, damped: Tensor, bolder: Tensor, levels: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Only local contrast goes in, so an offset in the data changes nothing.
        local = F.avg_pool2d(F.avg_pool2d(estimate, 2), 3, 1, 1, count_include_pad=False)
        detail = F.pixel_unshuffle(estimate, 2) - local.repeat_interleave(4, dim=1)
        steps = F.pixel_unshuffle(torch.cat([damped / 5, bolder / 8], dim=1), 2)
        inputs = torch.cat([detail / 15, steps, levels / 5], dim=1)
        x = self.before(self.head(inputs.contiguous(memory_format=torch.channels_last)) + memory)
        x = self.after(x + F.pixel_shuffle(self.up(self.middle(self.down(x))), 2))
        return estimate + 5 * F.pixel_shuffle(self.tail(x).float(), 2), x


class Unrolled(nn.Module):
    def __init__(self, channels: int, stages: int, width: int = 32, depth: int = 2) -> None:
        super().__init__()
        self.channels, self.width = channels, width
        self.stages = nn.ModuleList(Stage(channels, width, depth) for _ in range(stages))
        # log λ = w · (1, log(σ/4), log(|∇|²/4 + 0.01), correlated), for the damped step of
        # each channel and then the bold step of the first.
        weights = torch.zeros(stages, channels + 1, 4)
        spread = torch.logspace(1.2, 0.75, stages)[:, None] * torch.tensor([1] * channels + [3])
        weights[..., 0] = 2 * torch.log(4 / spread)
        weights[..., 1] = 1.6
        weights[0, :, 2] = 0.7
        self.penalties = nn.Parameter(weights)

    def forward(
        self, observed: Tensor, transfer: Tensor, noise: Tensor, correlated: Tensor
    ) -> list[Tensor]:
        """Return the estimate after each stage."""
        basis = torch.from_numpy(OPPONENT) if self.channels == 3 else torch.ones(1, 1)
        estimate = torch.einsum("oc,bchw->bohw", basis, observed)
        target, grid = torch.fft.rfft2(estimate), observed.shape[-2:]
        power = transfer.real**2 + transfer.imag**2
        sigma = noise.square().mean((1, 2, 3), keepdim=True).sqrt()
        frequency = torch.log(torch.from_numpy(gradient_spectrum(grid)) / 4 + 0.01)
        noise, memory, estimates = noise[..., ::2, ::2], torch.zeros(1, dtype=COMPUTE_DTYPE), []
        for stage, weights in zip(self.stages, self.penalties[..., None, None], strict=True):
            base, by_sigma, by_frequency, by_kind = weights.unbind(1)
            penalty = torch.exp(
                base + by_sigma * torch.log(sigma / 4) + by_kind * correlated
            ) * torch.exp(by_frequency * frequency)
            gain = 1 / (power + penalty)
            gradient = transfer.conj() * (target - transfer * torch.fft.rfft2(estimate))
            steps = torch.fft.irfft2(torch.cat([gradient, gradient[:, :1]], dim=1) * gain, grid)
            damped, bolder = steps[:, :-1], steps[:, -1:] - steps[:, :1]
            level = noise * (power * gain[:, :1] ** 2).mean((1, 2, 3), keepdim=True).sqrt()
            levels = torch.cat([level, level * correlated, noise], dim=1)
            with torch.autocast("cpu", enabled=COMPUTE_DTYPE is torch.bfloat16):
                estimate, memory = stage(estimate + damped, damped, bolder, levels, memory)
            estimates.append(torch.einsum("oc,bohw->bchw", basis, estimate))
        return estimates

    def adopt(self, other: dict[str, Tensor]) -> None:
        """Initialise from another network's state, dropping or repeating stages as needed.

        A colour network that starts from a grey one gets its weights for the luminance channel.
        """
        own, last = self.state_dict(), len(other["penalties"]) - 1
        chosen = torch.linspace(0, last, len(self.stages)).round().int().tolist()
        penalties = other["penalties"][chosen]
        adds_colour = penalties.shape != own["penalties"].shape
        if adds_colour:
            penalties = penalties[:, [0, 0, 0, 1]]
            penalties[:, 1:3, 0] += 1.5  # colour has less detail than luminance
        own["penalties"].copy_(penalties)
        for index, source in enumerate(chosen):
            for name, weight in self.stages[index].state_dict().items():
                known = other[f"stages.{source}.{name}"]
                if name == "head.weight" and adds_colour:
                    weight *= 0.1
                    weight[:, [*range(4), *range(12, 16), *range(24, 31)]] = known
                else:
                    weight[: len(known)] = known


def shipped_state(channels: int) -> dict[str, Tensor]:
    """Return the state of the network that is in the package."""
    shipped = names("colour" if channels == 3 else "grey")
    stages = [parse(content(name)) for name in shipped]
    state = {
        "penalties": torch.tensor([json.loads(stage.metadata["penalties"]) for stage in stages])
    }
    for index, stage in enumerate(stages):
        for layer, weight in stage.weights.items():
            state[f"stages.{index}.{layer}.weight"] = torch.from_numpy(weight)
    return state

"""The names of all metrics, and what a gate needs to know about each."""

from typing import NamedTuple

Scores = dict[str, float | None]
"""Metrics by name. A value is None where the image cannot give that metric."""


class UnmeasurableError(Exception):
    """The image cannot give a metric. The message is the reason."""


class Tolerance(NamedTuple):
    """How much worse than its baseline a metric may be."""

    amount: float
    relative: bool = False
    """Whether the amount is a percentage of the baseline's value."""

    def allowance(self, baseline: float) -> float:
        return self.amount * abs(baseline) / 100 if self.relative else self.amount

    def __str__(self) -> str:
        return f"{self.amount:g}%" if self.relative else f"{self.amount:g}"


class Metric(NamedTuple):
    higher_is_better: bool
    needs_reference: bool = True
    tolerance: Tolerance | None = None
    """If it has one, the metric is checked against every baseline that holds it."""


TEN_PERCENT = Tolerance(10, relative=True)
UNITS = ("um", "arcsec")
PHYSICAL = {
    f"{name}{per}_{unit}": (name, unit)
    for name, per in (("edge_width", ""), ("mtf50", "_per"), ("resolution", ""))
    for unit in UNITS
}
"""The metrics in physical units, each with the metric in pixels from which it follows."""
METRICS = {
    "psnr": Metric(True, tolerance=Tolerance(0.05)),
    "ssim": Metric(True),
    "ms_ssim": Metric(True),
    "mse": Metric(False),
    "mae": Metric(False),
    "isnr": Metric(True),
    "worst_psnr": Metric(True, tolerance=Tolerance(0.5)),
    "delta_e": Metric(False, tolerance=TEN_PERCENT),
    "flip": Metric(False, tolerance=TEN_PERCENT),
    "noise": Metric(False, False, TEN_PERCENT),
    "edge_width": Metric(False, False, TEN_PERCENT),
    "mtf50": Metric(True, False, TEN_PERCENT),
    "resolution": Metric(False, False, TEN_PERCENT),
} | {key: Metric(name == "mtf50", False) for key, (name, _) in PHYSICAL.items()}
"""In the order of display."""
BASIC_MEASURES = ("noise", "edge_width")
"""What is always measured when there is no reference."""

"""What is known about an image before its pixels are inspected."""

from dataclasses import dataclass

from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.noise import Gaussian, Impulse, Jpeg, Noise, Poisson
from restore_cli.inspection.calibration import Calibration


@dataclass(frozen=True)
class Assumptions:
    """What the user, the source of the PSF and the method contribute to an inspection."""

    noise: tuple[Noise, ...] = ()
    data_range: float | None = None
    linear: bool = False
    """Whether to decode sRGB before restoring."""
    periodic: bool = False
    detect: bool = True
    """Whether to look for overlays, bad lines and banding."""
    non_negative: bool = False
    """Whether the method needs a scene that is nowhere negative."""
    noise_factor: float = 1.0
    """A factor on the noise level, which makes the result smoother under an uncertain PSF."""
    psf_bias: float = 0.0
    """The log-odds for a photograph's PSF, less those of a trusted one. Below 0, the restoration
    without a PSF gets more weight."""
    extra_gain: float = 0.0
    """The PSF's error, as the variance that it adds per unit of light, in the file's units."""
    tone_curve: ToneCurve | None = None
    """The transfer function of a photograph, if its blur is to be undone in linear light."""
    blind: bool = False
    """Whether the image is a photograph whose blur was estimated, or could not be."""
    in_focus: bool = False
    """Whether that photograph was found to be sharp all over."""
    camera_noise: bool = False
    """Whether the method needs the noise by scale and colour."""
    sky: bool = False
    """Whether the user says that the image is a sky, so that its stars give the PSF."""
    channels: tuple[Calibration, ...] = ()
    """What is fixed for a series: one entry for all channels, or one for each."""

    def calibration(self, channel: int) -> Calibration:
        """Return what is fixed for this channel, which may be nothing."""
        index = channel if len(self.channels) > 1 else 0
        return self.channels[index] if index < len(self.channels) else Calibration()

    @property
    def has_noise_level(self) -> bool:
        """Whether the user states how strong the noise is."""
        return any(isinstance(source, Gaussian | Poisson) for source in self.noise)

    @property
    def has_impulses(self) -> bool:
        """Whether the user states salt-and-pepper noise."""
        return any(isinstance(source, Impulse) for source in self.noise)

    @property
    def was_compressed(self) -> bool:
        """Whether the user states that the image has been through JPEG."""
        return any(isinstance(source, Jpeg) for source in self.noise)

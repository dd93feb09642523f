"""The parameters that the default method shares with the solvers among which it chooses."""

from typing import Annotated, Literal

from msgspec import Meta

from restore_cli.methods.base import Method

Fraction = Annotated[float, Meta(ge=0, le=1)]


def _help(text: str) -> Meta:
    return Meta(description=text)


class DefaultParameters(Method, frozen=True):
    """Each solver accepts all of these, so that the parameters in any record can be given back."""

    strength: Annotated[
        float,
        Meta(ge=0.05, le=20),
        _help("A factor on the noise level. Above 1 is smoother, and below 1 keeps more detail."),
    ] = 1.0
    views: Annotated[
        Annotated[int, Meta(ge=1, le=8)] | None,
        _help("The number of flipped and rotated copies that the network averages. Auto is 1."),
    ] = None
    device: Annotated[
        Literal["cpu", "gpu"], _help("Where the network runs. Without a GPU it uses the CPU.")
    ] = "cpu"
    sky: Annotated[
        bool | None,
        _help(
            "Constrain the result to be at least the local background. Auto: for stars and spots."
        ),
    ] = None
    sky_weight: Annotated[
        Fraction | None, _help("How strongly the network applies sky, around compact sources only.")
    ] = None
    starlight_weight: Annotated[
        Fraction | None,
        _help("The weight of starlight's result in a blend. The network's result has the rest."),
    ] = None
    fwhm: Annotated[
        Annotated[float, Meta(ge=0.5, le=100)] | None,
        _help("The FWHM of stars in the result, in pixels. Giving it restores the image as a sky."),
    ] = None
    grain: Annotated[
        float, Meta(ge=0, le=1), _help("The fraction of a sky's background noise that is kept.")
    ] = 0.0
    sharpen: Annotated[
        Annotated[float, Meta(ge=0, le=2)] | None,
        _help(
            "The amount by which a photograph is sharpened without a PSF. 0 only removes noise. "
            "Auto is 1, but 0.5 if it looks sharp, and 0 under --psf none."
        ),
    ] = None

    @property
    def forces_sky(self) -> bool:
        """Whether any plane is restored as a sky, even if it is not recognised as one."""
        return self.restores_skies or bool(self.fwhm and self.sky is not False and not self.solver)

"""The optics in Fiji's Show Info, where Bio-Formats lists the original file's own metadata.

A key is a path such as `Information|Image|Channel|EmissionWavelength #2`. Its start varies with the
version and the series, so keys are recognised by their ends. `#2` numbers a repeated key.
"""

import re

from restore_cli.files.microscopy import units
from restore_cli.imaging.acquisition import Modality, Optics

LEICA = r"ATL\w+SettingDefinition\|"
ZEISS = r"Information\|Image\|Channel\|"
KEYS = {
    "na": (
        rf"{LEICA}NumericalAperture",
        r"Objective\|LensNA",
        "Numerical Aperture|dObjectiveNA",  # Nikon
        "ObjectiveLens NAValue",  # Olympus
    ),
    "immersion": (
        rf"{LEICA}RefractionIndex",
        r"Information\|Image\|(ObjectiveSettings\|)?RefractiveIndex|ImmersionRefractiveIndex",
        "Refractive Index|dRefractIndex1",
    ),
    "medium": (rf"{LEICA}Immersion", r"Objective\|Immersion"),
    "emission": (rf"{ZEISS}EmissionWavelength", r"Parameters\] EmissionWavelength"),
    "excitation": (rf"{ZEISS}ExcitationWavelength", r"Parameters\] ExcitationWavelength"),
    "pinhole": (rf"{ZEISS}PinholeSizeAiry",),
    "shared pinhole": (rf"{LEICA}PinholeAiry",),
    "pinhole wavelength": ("EmissionWavelengthForPinholeAiryCalculation",),
    "mode": (rf"{ZEISS}AcquisitionMode", "Modality"),
    "illumination": (rf"{ZEISS}IlluminationType",),
    "contrast": (rf"{ZEISS}ContrastMethod",),
    "channels": ("SizeC",),
}
"""The ends of the keys that state each value, as regular expressions, the most reliable first."""


def _values(info: dict[str, str], name: str) -> list[str]:
    """Return a value's repeats in their order, from the first kind of key that is present."""
    for ending in KEYS[name]:
        pattern = re.compile(rf"(?:^|[| ])(?:{ending})(?: #(\d{{1,4}}))?$")
        found = [(match, value) for key, value in info.items() if (match := pattern.search(key))]
        numbered = {int(match[1]): value for match, value in found if match[1]}
        if found:
            return [numbered[n] for n in sorted(numbered)] or [value for _, value in found]
    return []


def _agreed(values: list[str]) -> str | None:
    """Return the value if its repeats agree. Numbers need only agree to two digits."""
    numbers = map(units.parse_number, values)
    distinct = {v if n is None else f"{n:.2g}" for v, n in zip(values, numbers, strict=True)}
    return values[0] if len(distinct) == 1 else None


def _leica_modality(info: dict[str, str]) -> Modality | None:
    if any(re.search(r"IsSTEDActive( #\d+)?$", key) and on == "1" for key, on in info.items()):
        return "sted"
    return units.parse_modality(*{found[0] for key in info if (found := re.search(LEICA, key))})


def read_optics(info: dict[str, str], channel_count: int) -> tuple[Optics, ...]:
    """Return each channel's optics, from the keys and values of the Info text.

    Fiji keeps the whole text when channels are split or removed. Values that differ between the
    channels are therefore used only if the TIFF still has as many channels as the original.
    """
    stated = {name: _values(info, name) for name in KEYS}
    shared = {name: _agreed(values) for name, values in stated.items()}
    original_count = int(units.parse_positive(shared["channels"]) or channel_count)

    def of_channel(number: int) -> Optics:
        def own(name: str) -> str | None:
            values = stated[name]
            if len(values) < original_count:  # Some channel lacks it, and no key says which.
                return None
            return (
                values[number] if len(values) == original_count == channel_count else shared[name]
            )

        words = own("mode") or shared["mode"], own("illumination"), own("contrast")
        modality = units.parse_modality(*words) or _leica_modality(info)
        pinhole = None if modality == "ism" else own("pinhole") or shared["shared pinhole"]
        return Optics(
            modality,
            units.parse_positive(shared["na"]),
            units.parse_positive(shared["immersion"]) or units.refractive_index(shared["medium"]),
            units.parse_positive(own("emission")),
            units.parse_positive(own("excitation")),
            units.parse_positive(pinhole),
            units.parse_positive(shared["pinhole wavelength"]),
        )

    return tuple(map(of_channel, range(channel_count)))

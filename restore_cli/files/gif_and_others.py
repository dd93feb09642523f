"""GIF, and the simple formats that imageio reads: QOI, PCX and TGA."""

from pathlib import Path
from typing import Any, BinaryIO

import imageio.v3 as imageio
import numpy as np
from PIL import Image, ImageSequence

from restore_cli.files import pillow
from restore_cli.files.picture import Picture, from_samples
from restore_cli.files.provenance import PROGRAM
from restore_cli.imaging import Array

PALETTE_SIZE = 256
TRANSPARENT_INDEX = PALETTE_SIZE - 1
"""The palette entry that stands for transparent pixels."""
QUANTISED = "GIF holds only 256 colours, and no partial transparency; write PNG to keep all"


def measure(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.width * image.height * getattr(image, "n_frames", 1), 3


def read(path: Path) -> list[Picture]:
    """Read an image. The frames of an animation are composited, and become a time series."""
    with Image.open(path) as image:
        mode, info = pillow.plain_mode(image), dict(image.info)
        delays = [frame.info.get("duration", 0) for frame in ImageSequence.Iterator(image)]
        is_gif = image.format == "GIF"
    mode = ("RGBA" if "transparency" in info else "RGB") if is_gif else mode
    with path.open("rb") as stream:
        frames = [np.atleast_3d(f) for f in imageio.imiter(stream, plugin="pillow", mode=mode)]
    pixels = np.stack(frames) if len(frames) > 1 else frames[0]
    if is_gif and (pixels[..., 1:3] == pixels[..., :1]).all():
        pixels = pixels[..., 2:]  # GIF stores grey as three equal channels.
    picture, lines = from_samples(pixels), info.get("comment", b"").splitlines()
    own = [line for line in lines if line.startswith(PROGRAM.encode()) and line.isascii()]
    comments = [line for line in lines if line not in own]
    picture.provenance = tuple(map(bytes.decode, own))
    picture.native = {"delays": delays, "loop": info.get("loop"), "comments": comments}
    if len(frames) > 1:
        picture.axes, picture.native_names = "T", ("timing",)
    if comments:
        picture.native_names += ("comment",)
    return [picture]


def _quantise(frame: Array, channels: int) -> Image.Image:
    colours = np.ascontiguousarray(np.broadcast_to(frame[..., :channels], (*frame.shape[:2], 3)))
    has_alpha = frame.shape[-1] > channels
    image = Image.fromarray(colours).quantize(PALETTE_SIZE - has_alpha)
    if has_alpha:
        image.putpalette(bytes(image.getpalette() or []).ljust(3 * PALETTE_SIZE, b"\0"))
        image.paste(TRANSPARENT_INDEX, mask=Image.fromarray(frame[..., -1] < 128))
        image.info["transparency"] = TRANSPARENT_INDEX
    return image


def _is_exact(image: Image.Image, frame: Array, channels: int) -> bool:
    """Tell whether the palette image shows exactly the frame's colours and alpha."""
    shown = np.asarray(image.convert("RGBA"))
    alpha = frame[..., channels] if frame.shape[-1] > channels else 255
    same = (shown[..., :3] == frame[..., :channels]).all(axis=-1) | (alpha == 0)
    return bool((same & (shown[..., 3] == alpha)).all())


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    """Write a GIF. The other formats of this module are read-only."""
    [picture] = pictures
    native, frames = picture.native, picture.pixels.reshape(-1, *picture.pixels.shape[-3:])
    first, *rest = images = [_quantise(frame, picture.channels) for frame in frames]
    lines = [*native.get("comments", []), *map(str.encode, picture.provenance)]
    options: dict[str, Any] = {"comment": b"\n".join(lines)}
    if rest:  # Disposal method 2 clears each frame, or it would show through the next.
        options |= {"duration": native["delays"], "disposal": 2 if picture.extras else 1}
        options |= {} if native["loop"] is None else {"loop": native["loop"]}
    first.save(stream, "gif", save_all=True, append_images=rest, **options)
    pairs = zip(images, frames, strict=True)
    return [] if all(_is_exact(*pair, picture.channels) for pair in pairs) else [QUANTISED]

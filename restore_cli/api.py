"""The commands' jobs, on arrays.

An array is (height, width), or (height, width, 3) for RGB and (height, width, 4) for RGBA. Axes
before those form a stack. Wrong input raises `RestoreError`, which is a `ValueError`. What the
command would print as a warning is issued as a `UserWarning`.

The masked pixels of a NumPy masked array are left out of fits and scores, and the result is a
masked array with the same mask.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from restore_cli import config, operations, saved_config, unused
from restore_cli.errors import InputError
from restore_cli.files.axes import parse_voxel_size, with_spacing
from restore_cli.files.picture import Picture, from_array, to_array
from restore_cli.imaging import Array
from restore_cli.methods import Stop
from restore_cli.psf.estimate.options import Auto
from restore_cli.records import Record
from restore_cli.series import Input, decide
from restore_cli.specs import build


class Restored(NamedTuple):
    """What `restore_with_record` returns."""

    image: Array
    record: Record


def _pictures(image: npt.ArrayLike) -> list[Picture]:
    """Wrap an array. A pixel of a masked array is invalid if any of its channels is masked."""
    picture = from_array(np.asarray(image))
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        mask = np.ma.getmaskarray(image).reshape(picture.pixels.shape)
        picture.invalid = np.asarray(mask.any(axis=-1))
    return [picture]


def _array_like(picture: Picture, image: npt.ArrayLike) -> Array:
    """Unwrap a result. If `image` is a masked array, the result gets a copy of its mask."""
    result = to_array(picture)
    if not isinstance(image, np.ma.MaskedArray):
        return result
    fill_value = image.fill_value if result.dtype == image.dtype else None
    return np.ma.MaskedArray(result, np.ma.getmaskarray(image).copy(), fill_value=fill_value)


def _is_default(value: object, default: object) -> bool:
    """Tell whether an argument is at its default, and so leaves a config's value in force."""
    return type(value) is type(default) and value == default


def _settings(values: dict[str, Any], *, restoring: bool) -> config.Settings:
    stated: dict[str, Any] = {}
    if values.get("save_config") is not None:
        values["save_config"] = os.fspath(values["save_config"])
    if (path := values.pop("config", None)) is not None:
        stated, defaults = config.load(Path(path)), restore.__kwdefaults__ or {}
        values = {k: v for k, v in values.items() if not _is_default(v, defaults.get(k))}
    if values.get("dtype") is not None:
        values["dtype"] = np.dtype(values["dtype"]).name
    if isinstance(values.get("psf"), np.ma.MaskedArray):
        values["psf"] = values["psf"].filled(0)
    values["stop"] = {key: values.pop(key, None) for key in Stop.__struct_fields__}
    return config.settings(config.merge(stated, values), restoring=restoring)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def degrade(
    image: npt.ArrayLike,
    psf: object = None,
    noise: object = None,
    *,
    psfs: Sequence[object] | None = None,
    seed: int = 0,
    boundary: str = "reflect",
    dtype: npt.DTypeLike | None = None,
    data_range: float | None = None,
    linear: bool = False,
    mask: npt.ArrayLike | None = None,
    nodata: float | None = None,
    voxel_size: Sequence[float] | None = None,
) -> Array:
    """Blur an image and add noise to it, to make test data.

    Parameters
    ----------
    image : array_like, shape (..., height, width[, channels])
        The sharp scene, in any units.
    psf, psfs
        The blur, as for `restore`, except that it cannot be ``"auto"``.
    noise : float, str, mapping, or a list of these, optional
        A Gaussian's standard deviation in the image's units, or a source such as
        ``"poisson:gain=0.25"`` or ``"jpeg:quality=85"``. Several apply in order.
    seed : int
        Fixes the noise.
    boundary : {"reflect", "periodic"}
        The scene beyond the frame.
    dtype, data_range, linear, mask, nodata, voxel_size
        As for `restore`.

    Returns
    -------
    degraded : ndarray
        With the shape and units of `image`, and its type unless `dtype` is given.

    Examples
    --------
    >>> import numpy as np, restore_cli
    >>> point = np.pad([[9.0]], 2)
    >>> float(restore_cli.degrade(point, "box:size=3")[1, 1].round(6))
    1.0
    """
    values = {"psf": psf, "psfs": psfs, "noise": noise, "seed": seed, "boundary": boundary}
    values |= {"dtype": dtype, "data_range": data_range, "linear": linear}
    values |= {"mask": mask, "nodata": nodata, "voxel_size": voxel_size}
    settings = _settings(values, restoring=False)
    [picture], record = operations.degraded(_pictures(image), settings)
    _warn(record.warnings + unused.of_settings(settings, {}, {}))
    return _array_like(picture, image)


def restore(
    image: npt.ArrayLike,
    psf: object = None,
    method: str | None = None,
    *,
    psfs: Sequence[object] | None = None,
    noise: object = "auto",
    params: Mapping[str, object] | None = None,
    boundary: str = "unknown",
    max_iterations: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    dtype: npt.DTypeLike | None = None,
    data_range: float | None = None,
    linear: bool = False,
    memory: str | None = None,
    mask: npt.ArrayLike | None = None,
    nodata: float | None = None,
    detect: bool = True,
    region: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
    series: bool = False,
    config: str | os.PathLike[str] | None = None,
    save_config: str | os.PathLike[str] | None = None,
) -> Array:
    """Undo blur and noise.

    Parameters
    ----------
    image : array_like, shape (..., height, width[, channels])
        The observation, in any units. NaN and infinite pixels stay as they are.
    psf : str, mapping, path or array_like, optional
        The point spread function: a string such as ``"gaussian:sigma=2"`` with lengths in pixels,
        ``"auto"`` to estimate it, a file, or its values with the origin at ``shape // 2``. An
        array of shape (rows, columns, height, width) is a PSF that varies across the frame.
        The default is ``"auto"``.
    method : str, optional
        One of `restore_cli.methods.names()`. The default is ``"learned"``.
    psfs : sequence, optional
        In place of `psf`, one for each channel.
    noise : float, str or mapping
        ``"auto"`` measures it. Otherwise a Gaussian's standard deviation in the image's units, or
        a source such as ``"poisson:gain=1,sigma=2"``.
    params : mapping, optional
        The method's parameters, which ``restore-cli methods NAME`` lists.
    boundary : {"unknown", "periodic"}
        The scene beyond the frame.
    max_iterations : int, optional
    tolerance : float, optional
    max_seconds : float, optional
        When to stop, at the latest. The tolerance is on ‖Δx‖² / ‖x‖².
    dtype : dtype, optional
        Of the result. Values are rounded and clipped to it, and never rescaled.
    data_range : float, optional
        The value of white. By default 255 for uint8, and otherwise taken from the data.
    linear : bool
        Decode sRGB first, and encode it afterwards.
    memory : str, optional
        A budget such as ``"512M"``, which sets the size of tiles.
    mask : array_like, shape (..., height, width), optional
        Not zero at pixels that are no data. They are not fitted, and stay as they are.
    nodata : float, optional
        A value that marks such pixels.
    detect : bool
        Whether to look for fill, frames, burnt-in text, bad lines and banding.
    region : (x, y, width, height), optional
        Restore only this rectangle, and leave the rest as it is.
    voxel_size : (z, y, x), optional
        In µm, for a microscope's PSF such as ``"widefield:na=1.4,wavelength=520,immersion=1.515"``.
        Under that, or an array of shape (planes, height, width), a stack is restored as a volume.
    series : bool
        Whether the frames of a stack share one noise model and one set of parameters, under any
        method. They always share their PSF and their solver.
    config : path, optional
        A YAML file of settings. Arguments that differ from their defaults override it.
    save_config : path, optional
        Where to write what was decided, as a `config` that repeats the run. It is replaced.

    Returns
    -------
    restored : ndarray
        With the shape and units of `image`, and its type unless `dtype` is given.

    See Also
    --------
    restore_with_record : Also returns what was used and estimated.
    restore_series : Restores several images with the same decisions.

    Examples
    --------
    >>> import numpy as np, restore_cli
    >>> scene = np.kron(np.eye(4), np.full((16, 16), 200.0))
    >>> blurred = restore_cli.degrade(scene, "gaussian:sigma=1.5", noise=1)
    >>> sharp = restore_cli.restore(blurred, "gaussian:sigma=1.5")
    >>> restore_cli.evaluate(sharp, scene, blurred)["isnr"] > 6
    True
    """
    result = restore_with_record(**locals())
    _warn(result.record.warnings)
    return result.image


def restore_with_record(
    image: npt.ArrayLike, psf: object = None, method: str | None = None, **options: Any
) -> Restored:
    """Undo blur and noise, and tell how.

    Parameters
    ----------
    image, psf, method, **options
        As for `restore`.

    Returns
    -------
    image : ndarray
        What `restore` returns.
    record : restore_cli.records.Record
        Every value that was used or estimated. Its `warnings` are not issued, and its `as_json()`
        is the command's line of ``--json``.

    Examples
    --------
    >>> import numpy as np, restore_cli
    >>> noisy = restore_cli.degrade(np.full((64, 64), 100.0), "none", noise=3)
    >>> image, record = restore_cli.restore_with_record(noisy, "none", "wiener")
    >>> round(record.planes[0].sigma)
    3
    """
    return _restore_all([image], {"psf": psf, "method": method, **options})[0]


def restore_series(
    images: Sequence[npt.ArrayLike], psf: object = None, method: str | None = None, **options: Any
) -> list[Restored]:
    """Restore the frames of one series alike, as ``restore-cli restore --series`` does.

    They share one PSF estimate, noise model, solver and set of parameters, which are found from a
    sample of them. With ``"auto:each=true"``, each image gets a PSF of its own.

    Parameters
    ----------
    images : sequence of array_like
        Each is an `image` for `restore`. They may differ in size.
    psf, method, **options
        As for `restore`.

    Returns
    -------
    results : list
        What `restore_with_record` returns, for each image. One that does not belong to the series
        has a warning in its record.

    Examples
    --------
    >>> import numpy as np, restore_cli
    >>> flat = np.full((64, 64), 100.0)
    >>> frames = [restore_cli.degrade(flat, "none", noise=3, seed=n) for n in range(3)]
    >>> results = restore_cli.restore_series(frames, "none", "wiener")
    >>> len({round(record.planes[0].sigma, 6) for _, record in results})
    1
    """
    values = {"psf": psf, "method": method, **options, "series": True}
    return _restore_all(images, values) if len(images) else []


def _restore_all(images: Sequence[npt.ArrayLike], values: dict[str, Any]) -> list[Restored]:
    settings, results = _settings(dict(values), restoring=True), []
    idle, path = unused.of_settings(settings, values, {}), settings.options.save_config
    inputs = {f"image {number}": _pictures(image) for number, image in enumerate(images)}
    decisions = None
    if settings.options.series or path:
        decisions = decide([Input.in_memory(*each, settings) for each in inputs.items()])
        settings = decisions.applied_to(settings)
    if path:
        saved_config.write(saved_config.render(Path(path), settings), overwrite=True)
    for image, (name, pictures) in zip(images, inputs.items(), strict=True):
        [picture], record = operations.restored(pictures, settings)
        record.warnings += idle + unused.of_run(settings, pictures, record)
        record.warnings += decisions.warnings_for(name) if decisions else []
        results.append(Restored(_array_like(picture, image), record))
    return results


def evaluate(
    candidate: npt.ArrayLike,
    reference: npt.ArrayLike | None = None,
    degraded: npt.ArrayLike | None = None,
    *,
    channel: str = "all",
    crop: int = 0,
    align: int = 0,
    data_range: float | None = None,
    metrics: Sequence[str] = (),
    region: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Score an image against the truth, or measure its noise and sharpness if there is none.

    Parameters
    ----------
    candidate, reference : array_like, shape (..., height, width[, channels])
        The image to judge, and the true one. Pixels that are NaN in `reference` are left out.
    degraded : array_like, optional
        What `candidate` was restored from.
    channel : {"all", "y"}
        ``"y"`` scores BT.601 luma alone.
    crop : int
        Pixels to leave out at each border.
    align : int
        The greatest shift to try, in pixels. At least as many are cropped.
    data_range : float, optional
        The peak. By default an integer reference's full scale, or a float's span.
    metrics : sequence of str
        Further metrics: ``"noise"``, ``"edge_width"``, ``"mtf50"`` and ``"resolution"``, and with a
        reference ``"worst_psnr"``, ``"delta_e"`` and ``"flip"``.
    region : (x, y, width, height), optional
        Score only this rectangle.
    voxel_size : ([z, ]y, x), optional
        In µm. It adds the measures in physical units, such as ``edge_width_um``.

    Returns
    -------
    scores : dict
        ``psnr`` in dB, ``ssim`` and ``ms_ssim`` (None for too small an image), ``mse`` and ``mae``
        in the reference's units, ``data_range``, and with `degraded` also ``isnr`` in dB. Without a
        reference, ``noise`` in the image's units and ``edge_width`` in pixels. If a metric is None,
        ``unmeasured`` maps its name to the reason.

    References
    ----------
    .. [1] Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to
           structural similarity", IEEE Transactions on Image Processing 13 (2004).

    Examples
    --------
    >>> import numpy as np, restore_cli
    >>> truth = np.zeros((16, 16))
    >>> restore_cli.evaluate(truth + 1, truth, data_range=100)["psnr"]
    40.0
    """
    from restore_cli.evaluation.score import Scoring, check_metric_names, score

    inputs = candidate, reference, degraded
    masks = [
        each.mask for each in inputs if isinstance(each, np.ma.MaskedArray) and each.mask.any()
    ]
    if masks and reference is not None:
        if any(mask.shape != np.shape(reference) for mask in masks):
            raise InputError("a masked array must have the reference's shape")
        values = np.asarray(reference)
        if values.dtype.kind in "iu":
            data_range = data_range or np.iinfo(values.dtype).max
        reference = np.where(np.any(masks, axis=0), np.nan, values)
    given = {"channel": channel, "crop": crop, "align": align, "data_range": data_range}
    scoring = Scoring.of(given | {"region": region}, "evaluate")
    others = {"reference": reference, "degraded": degraded}
    pictures = {role: _pictures(image) for role, image in others.items() if image is not None}
    metrics = [metrics] if isinstance(metrics, str) else metrics
    check_metric_names(metrics, pictures)
    spacing = None if voxel_size is None else parse_voxel_size(",".join(map(str, voxel_size)))
    judged = [with_spacing(picture, spacing) for picture in _pictures(candidate)]
    scored = score(judged, pictures.get("reference"), pictures.get("degraded"), scoring, metrics)
    _warn(scored.warnings)
    reasons = {k: why for k, why in scored.unmeasured.items() if k not in ("ssim", "ms_ssim")}
    return scored.scores | ({"unmeasured": reasons} if reasons else {})


def estimate_psf(
    image: npt.ArrayLike,
    kind: str = "any",
    *,
    size: int | None = None,
    region: Sequence[int] | None = None,
) -> Array:
    """Find the PSF that blurred an image, as ``restore-cli psf estimate`` does.

    Parameters
    ----------
    image : array_like, shape (..., height, width[, channels])
    kind : {"any", "gaussian", "disk", "motion", "shake", "points"}
        ``"shake"`` is free-form, and ``"points"`` averages stars or beads.
    size : int, optional
        The most pixels that the PSF may span.
    region : (x, y, width, height), optional
        Look only at this rectangle.

    Returns
    -------
    psf : ndarray
        It sums to 1, with its origin at ``shape // 2``. For a sharp image it is ``[[1.0]]``.

    Examples
    --------
    >>> import numpy as np, restore_cli
    >>> stars = np.kron(np.ones((4, 4)), np.pad([[1e4]], 16))
    >>> blurred = restore_cli.degrade(stars, "gaussian:sigma=1.5", noise=1)
    >>> float(restore_cli.estimate_psf(blurred, "points").max().round(2))
    0.07
    """
    search = build(Auto, {"kind": kind, "size": size, "field": False}, "PSF")
    settings = _settings({"psf": search, "region": region}, restoring=True)
    estimate = operations.estimate_psf(_pictures(image)[0], settings)
    _warn(estimate.model("auto").warnings)
    return estimate.fields[0].at(0.5, 0.5)

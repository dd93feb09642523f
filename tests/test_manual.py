"""Every `sh` block of the manual runs, in order. Those that cannot are marked `console`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import imagecodecs
import pytest
from conftest import ROOT, posix_only

from restore_cli import config
from restore_cli.cli import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name
)
@posix_only
def test_the_commands_run(page, tmp_path):
    (tmp_path / "sample_images").mkdir()
    for path in (ROOT / "sample_images").glob("*.png"):  # cropped, to be quick
        imagecodecs.imwrite(
            tmp_path / "sample_images" / path.name, imagecodecs.imread(path)[60:220, 150:310].copy()
        )
    for folder in ("configs", "sample_images/sky", "sample_images/stacks"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = "\n".join(blocks(page, "sh"))
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_manual_names_every_flag_and_key():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    commands = [*cli.commands.values(), *cli.commands["psf"].commands.values()]
    options = [
        option.opts + option.secondary_opts
        for command in commands
        for option in command.params
        if option.opts[0][0] == "-"
    ]
    assert [names for names in options if not any(name in text for name in names)] == []
    assert [key for key in config.Options.__struct_fields__ if f"`{key}`" not in text] == []


def test_the_sample_stack_is_a_valid_ome_tiff():
    ome_types = pytest.importorskip("ome_types")
    [image] = ome_types.from_tiff(ROOT / "sample_images/stacks/cells.ome.tif", validate=True).images
    assert (image.pixels.size_c, image.pixels.size_z, image.pixels.physical_size_z) == (2, 20, 0.25)
    assert [channel.emission_wavelength for channel in image.pixels.channels] == [461, 520]

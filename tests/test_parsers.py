"""What we parse ourselves: any text gives a value or one line, and what is written reads back."""

import json
from contextlib import suppress

import msgspec
import numpy as np
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from restore_cli import config
from restore_cli.batch.plan import _shard
from restore_cli.errors import UsageError
from restore_cli.evaluation import gates
from restore_cli.files.text import parse_table, read_text
from restore_cli.files.yaml_text import parse_yaml
from restore_cli.imaging import noise
from restore_cli.psf import shapes, sources
from restore_cli.specs import build, format_kind, parse_kind

ODD = ["0", "-1", "2.5", "1e999", "1e-400", "nan", "9" * 400, "9" * 5000, "x" * 300, "٣", "\0", ""]
WORDS = [*sources.KINDS, *noise.KINDS, "sigma", "size", "kind", "path", "true", "~a", "a/b", "2G"]
KEYS = [*config.SECTIONS, *config.Options.__struct_fields__]
thorough = settings(max_examples=150)


def soup(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=14).map("".join)


def nested(leaves, keys):
    return st.recursive(
        leaves,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
        max_leaves=6,
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "file"


@thorough
@given(soup(*'0123.,;"-+eE#%[] \t\n', "nan", "x", "//", "−"))
def test_any_text_is_a_table_or_is_refused(text):
    with suppress(UsageError):
        table = parse_table(text)
        assert table.ndim == 2 and table.size


@given(
    arrays.arrays(
        float,
        arrays.array_shapes(min_dims=2, max_dims=2, min_side=2),
        elements=st.floats(-0.9, 0.9).filter(bool),
    ),
    st.sampled_from([(",", "{}", "."), (";", "{}", ","), ("\t", "{}", ","), (",", '"{}"', ",")]),
    st.integers(0, 2),
    st.integers(0, 300),
    st.sampled_from(["{}", "```csv\n{}\n```", "Lens 2\n\n{}\n\n"]),
)
def test_a_sheet_reads_back_wherever_its_table_lies(table, style, before, after, frame):
    separator, cell, mark = style
    rows = (
        [""] * before + [cell.format(f"{v:.17e}".replace(".", mark)) for v in row] + [""] * after
        for row in table
    )
    text = "\n".join(map(separator.join, rows))
    assert np.array_equal(parse_table(frame.format(text)), table)


@pytest.mark.parametrize("run", ["4", '"0,5",', "1 ", ";", "#A!", '"'])
def test_a_long_run_in_a_table_is_refused_without_backtracking(run):
    with pytest.raises(UsageError, match="line 2"):  # a quadratic pattern would take hours
        parse_table(f'"1,5",2\n{run * 300_000}x 2\n"1,5",2')


@given(
    st.text("a1µüЖ光𝜎", max_size=20),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-be", "utf-16-le"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_reads_back_in_any_encoding(path, word, encoding, end):
    path.write_bytes(f"a {word}{end}b".encode(encoding))
    assert read_text(path, 1000) == f"a {word}\nb"


@given(nested(st.text("ab1 :#-'\n", min_size=1), st.text("abc", min_size=1)), st.booleans())
def test_yaml_agrees_with_pyyaml(value, flow):
    shared = {"one": value, "two": value}  # PyYAML writes an alias for the second
    assert parse_yaml(yaml.safe_dump(shared, default_flow_style=flow)) == shared


@thorough
@given(soup(*"[]{},:-?|>'\"\n\t #", "&a ", "*a ", "k: ", "---\n", "!!int ", "\\Uffffffff", "\0"))
def test_any_text_is_yaml_or_is_refused(text):
    with suppress(UsageError):
        json.dumps(parse_yaml(text))


@pytest.mark.parametrize(
    "text, cause",
    [
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "KiB",
        ),
        ("a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000)), "levels"),
        ("[" * 100_000, "levels"),
        ("a: &a [*a]", "named &a"),
        ("a: 1\nA: 2", "line 2: 'a' is given twice"),
        ("a: 1\n---\na: 2", "second document"),
    ],
    ids=lambda value: value[:12],
)
def test_yaml_that_stands_for_too_much(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse_yaml(text)


@thorough
@given(st.sampled_from(KEYS), nested(st.sampled_from(ODD + WORDS), st.sampled_from(WORDS)))
@example("memory", "9" * 400)
@example("psf", "x" * 300)
@example("mask", "\0")
@example("noise", ["1"] * 300)
def test_any_config_gives_settings_or_is_refused(path, key, value):
    path.write_text(json.dumps({"psf": "none", key: value}))
    with suppress(UsageError):
        assert len(config.settings(config.load(path), restoring=True).assumptions.noise) < 300


@thorough
@given(soup(*":,= /", *ODD, *WORDS))
@example("9" * 5000 + "/" + "9" * 5000)
@example("~a\0")
@example("~\ud800.txt")
def test_any_flag_is_understood_or_refused(text):
    for parse in (
        sources.parse,
        noise.parse,
        config.parse_memory,
        lambda text: _shard([], text),
        lambda text: gates.parse_limits([f"psnr={text}"], "--min"),
    ):
        with suppress(UsageError):
            parse(text)


@given(
    st.builds(shapes.Gaussian, st.floats(1e-300, 1e300), st.none() | st.integers(1))
    | st.builds(shapes.Shake, st.integers(3, 99), st.integers(0, 2**128))
    | st.builds(shapes.Motion, st.floats(0.1, 99), st.floats(-1e20, 1e20))
)
def test_a_psf_reads_back_from_its_string(shape):
    assert parse_kind(format_kind(shape, shapes.KINDS), shapes.KINDS, "PSF") == shape


@given(st.integers(0, 2**256), st.sampled_from(["{}", "{}.0", " +{} ", "{}e0"]))
@example(2**53 + 1, "{}")
def test_seeds_are_exact(seed, form):
    assert build(config.Options, {"seed": form.format(seed)}, "option").seed == seed


@pytest.mark.parametrize("seed", ["1.5", "9007199254740992.5", "1e-400", "-1"])
def test_a_seed_is_never_rounded(seed):
    with pytest.raises(UsageError, match="seed"):
        build(config.Options, {"seed": seed}, "option")


@given(st.sampled_from(["psnr", "ssim", "data_range"]), st.floats() | st.just(10**400))
@example("psnr", float("nan"))
@example("psnr", -float("inf"))
@example("data_range", 0.0)
def test_a_baseline_holds_usable_numbers_or_is_refused(path, key, value):
    document = {"version": 2, "settings": {}, "images": {"a.png": {key: value}}}
    path.write_text(json.dumps(document))
    with suppress(UsageError):
        [scores] = msgspec.to_builtins(gates.load_baseline(path))["images"].values()
        assert np.isfinite(scores[key]) and scores.get("data_range", 1) > 0

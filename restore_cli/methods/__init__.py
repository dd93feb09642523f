"""The registry. Other packages add to it through the `restore_cli.methods` entry points."""

from importlib.metadata import EntryPoint, entry_points

from restore_cli.errors import UsageError, cause_of
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import unknown

__all__ = ["DEFAULT", "Method", "Problem", "Step", "Stop", "load", "names"]

DEFAULT = "learned"
SOLVERS = ("network", "photo", "starlight", "blend", "adaptive")
"""The methods among which the default chooses."""
BUILT_IN = {
    "learned": "learned:Learned",
    "network": "network.solver:Network",
    "photo": "photo:Photo",
    "starlight": "starlight.solver:Starlight",
    "blend": "blend:Blend",
    "adaptive": "adaptive.solver:Adaptive",
    "vancittert": "vancittert:VanCittert",
    "rcls": "hong:Rcls",
    "hybrid": "hong:Hybrid",
    "variational": "variational:Variational",
    "pde-lsq": "pde_lsq:PdeLsq",
    "huber": "huber:Huber",
    "wiener": "wiener:Wiener",
    "richardson-lucy": "richardson_lucy:RichardsonLucy",
}


def _plug_ins() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=__name__)}


def names() -> list[str]:
    """Return the name of every method that `load` knows."""
    return list(BUILT_IN | _plug_ins())


def load(name: str) -> type[Method]:
    """Return the class of the named method."""
    if name in BUILT_IN:
        entry = EntryPoint(name, f"{__name__}.{BUILT_IN[name]}", __name__)
    elif name in _plug_ins():
        entry = _plug_ins()[name]
    else:
        raise unknown("method", name, names())
    try:
        method = entry.load()
    except Exception as error:
        raise UsageError(f"method '{name}' cannot be loaded: {cause_of(error)}") from error
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise UsageError(f"method '{name}': {entry.value} is not a restore_cli.methods.Method")
    return method

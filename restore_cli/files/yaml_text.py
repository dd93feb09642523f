"""A YAML parser that returns only lists, mappings and strings, in one pass of bounded work.

Every scalar stays a string for `specs.build` to convert, because YAML 1.1 misreads `1e-6` and `no`.
Tags are ignored, so a file cannot construct Python objects.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from restore_cli.errors import UsageError
from restore_cli.specs import LONGEST_NAME, key_of

MAX_DEPTH = 16
MAX_SIZE = 2**19
"""The limit in characters with all aliases expanded. Nested aliases can expand to gigabytes."""
NULLS = ("", "~", "null", "Null", "NULL")
"""A key with one of these values counts as absent."""


class _Node(NamedTuple):
    """A parsed value, with its expanded size, its nesting depth and its line number."""

    value: Any
    size: int
    depth: int
    line: int


def _mapping(nodes: list[_Node]) -> dict[str, Any]:
    values = {}
    for name, node in zip(nodes[::2], nodes[1::2], strict=True):
        if not isinstance(name.value, str):
            raise UsageError(f"line {name.line}: a key must be a word; quote a value with {{ or [")
        if (key := key_of(name.value)) in values:
            raise UsageError(f"line {name.line}: '{key[:LONGEST_NAME]}' is given twice")
        values[key] = node.value
    return {key: value for key, value in values.items() if value not in NULLS}


def _nodes(events: Iterator[Any], anchors: dict[str, _Node], depth: int = 0) -> list[_Node]:
    """Parse the nodes up to the end of the enclosing collection, or of the stream."""
    import yaml

    nodes, size = [], 0
    for event in events:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.CollectionEndEvent):
            break
        if isinstance(event, yaml.ScalarEvent):
            node = _Node(event.value, 1 + len(event.value), 0, line)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise UsageError(f"line {line}: nothing above is named &{event.anchor}")
            node = anchors[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            inner = _nodes(events, anchors, depth + 1) if depth < MAX_DEPTH else []
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node = _Node(
                [each.value for each in inner] if is_list else _mapping(inner),
                1 + sum(each.size for each in inner),
                1 + max((each.depth for each in inner), default=0),
                line,
            )
        else:
            continue
        if depth + node.depth > MAX_DEPTH:
            raise UsageError(f"line {line} is over the limit of {MAX_DEPTH} levels")
        if (size := size + node.size) > MAX_SIZE:
            raise UsageError(f"line {line}: aliases pass the limit of {MAX_SIZE // 2**10} KiB")
        if event.anchor:
            anchors[event.anchor] = node
        nodes.append(node)
    return nodes


def parse_yaml(text: str) -> object:
    """Parse one document, and normalise the spelling of its keys.

    Tabs may indent it, and a Markdown code fence may surround it.
    """
    import yaml

    lines = ("" if line.startswith("```") else line for line in text.expandtabs(8).split("\n"))
    try:
        documents = _nodes(yaml.parse("\n".join(lines), yaml.BaseLoader), {})
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UsageError(f"line {line} is not valid YAML: {error.problem}") from error
    except yaml.YAMLError as error:
        raise UsageError("it is not a text file") from error
    except UsageError:
        raise
    except (ValueError, OverflowError) as error:  # PyYAML raises these for \Uffffffff.
        raise UsageError(f"it is not valid YAML: {error}") from error
    documents = [document for document in documents if document.value not in NULLS]
    if len(documents) > 1:
        raise UsageError(f"line {documents[1].line} starts a second document")
    return documents[0].value if documents else None

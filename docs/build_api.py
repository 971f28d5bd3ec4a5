"""Write the API reference from the docstrings: `python docs/build_api.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kfjax
import kfjax.plot

PAGE = Path(__file__).with_name("api.md")
WIDTH = 92

# The reference's sections, by the part of the package that a name comes from.
SECTIONS = {
    "_models": "Models",
    "_filters": "Filters",
    "_tuning": "Tuning",
    "_analysis": "Analysis",
    "_design": "Design",
    "_linalg": "Matrix equations",
    "plot": "Plots",
}

INTRODUCTION = """# API reference

<!-- Written by `python docs/build_api.py`. Edit the docstrings, not this page. -->

Every public name, after `import kfjax as kf` and `from kfjax import plot`. Shapes, errors and
the model's equations are in [Conventions](conventions.md)."""


def public() -> dict[str, Any]:
    """Each public object, under the name that users write."""
    names = {f"kf.{name}": getattr(kfjax, name) for name in kfjax.__all__}
    names |= {f"plot.{name}": getattr(kfjax.plot, name) for name in kfjax.plot.__all__}
    return {name: item for name, item in names.items() if callable(item)}


def signature(name: str, function: Any) -> str:
    """A call without its annotations, wrapped to the page, and the class that it returns."""
    full = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    call = re.sub(r"='([^'\"]*)'", r'="\1"', str(inspect.Signature(kept)))
    result = full.return_annotation
    if isinstance(result, type) and result.__module__.startswith("kfjax."):
        call += f" -> {result.__name__}"
    first, *rest = f"{name}{call}".split(", ")
    lines = [first]
    for part in rest:
        if len(lines[-1]) + len(part) + 2 > WIDTH:
            lines[-1] += ","
            lines.append(" " * (len(name) + 1) + part)
        else:
            lines[-1] += f", {part}"
    return "\n".join(["```py", *lines, "```"])


def text(name: str, item: Any) -> str:
    """A docstring, with its indented equations fenced, as Markdown needs them after a list."""
    if not item.__doc__:
        raise ValueError(f"{name} is public, so it needs a docstring.")
    paragraphs = inspect.cleandoc(item.__doc__).split("\n\n")
    for i, paragraph in enumerate(paragraphs):
        lines = paragraph.splitlines()
        in_fence = "".join(paragraphs[:i]).count("```") % 2
        if not in_fence and all(line.startswith("    ") for line in lines):
            paragraphs[i] = "\n".join(["```text", *(line[4:] for line in lines), "```"])
    return "\n\n".join(paragraphs)


def own_classes(cls: type) -> list[type]:
    """A class and those of its bases that belong to kfjax."""
    return [base for base in cls.__mro__ if base.__module__.startswith("kfjax.")]


def members(cls: type) -> Iterator[tuple[str, Any]]:
    """A class's public methods and properties, inherited ones too."""
    for name in dict.fromkeys(name for base in own_classes(cls) for name in vars(base)):
        item = getattr(cls, name, None)
        if not name.startswith("_") and (inspect.isroutine(item) or isinstance(item, property)):
            yield name, item


def entry(name: str, item: Any, described: dict[str, str]) -> Iterator[str]:
    """The paragraphs for one function or class. A shared method is described only once."""
    yield f"### {name}"
    if not isinstance(item, type):
        yield from (signature(name, item), text(name, item))
        return
    # A result is built by kfjax, through the constructor that dataclasses write.
    constructor = inspect.unwrap(item.__init__)  # type: ignore[misc]
    if constructor.__code__.co_filename.endswith(".py"):
        yield signature(name, constructor)
    yield text(name, item)
    own, shared = {}, []
    for member, value in members(item):
        title = f"{item.__name__}.{member}"
        if (first := described.setdefault(f"{member} {text(title, value)}", title)) == title:
            own[title] = value
        else:
            shared.append(f"[`{member}`](#{first.replace('.', '').lower()})")
    if shared:
        yield f"It also has {', '.join(shared)}."
    for title, value in own.items():
        yield f"#### {title}"
        if not isinstance(value, property):
            yield signature(title, value)
        yield text(title, value)


def build() -> str:
    """The whole page."""
    sections: dict[str, dict[str, Any]] = {part: {} for part in SECTIONS}
    for name, item in public().items():
        sections[item.__module__.split(".")[1]][name] = item
    index, body = ["| section | names |", "| --- | --- |"], []
    anchors: list[str] = []
    described: dict[str, str] = {}
    for part, items in sections.items():
        links = []
        for name in items:
            # Anchors ignore case, so the second of `fit` and `Fit` gets a number.
            anchor = name.replace(".", "").lower()
            links.append(f"[`{name}`](#{anchor}{'-1' * (anchor in anchors)})")
            anchors.append(anchor)
        index.append(f"| {SECTIONS[part]} | {', '.join(links)} |")
        body.append(f"## {SECTIONS[part]}")
        if part == "plot":
            body.append(text("kfjax.plot", kfjax.plot))
        for name, item in items.items():
            body.extend(entry(name, item, described))
    return "\n\n".join([INTRODUCTION, "\n".join(index), *body]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build(), encoding="utf-8")

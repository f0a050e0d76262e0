"""Writes api.md from the docstrings."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import jaxsplines as js

NAMESPACES = {"js": js} | {
    f"js.{name}": getattr(js, name) for name in ("sparse", "torus", "costs", "solvers", "plot")
}


def public_objects():
    for prefix, module in NAMESPACES.items():
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item) or inspect.isfunction(item):
                yield f"{prefix}.{name}", item


def arguments(item) -> str:
    """The signature without its annotations, which the docstring explains better."""
    is_generated = dataclasses.is_dataclass(item) and "__init__" not in inspect.getsource(item)
    if is_generated and any(field.name.startswith("_") for field in dataclasses.fields(item)):
        return ""
    if inspect.isabstract(item) or (inspect.isclass(item) and issubclass(item, Warning)):
        return ""
    shown = []
    for p in inspect.signature(
        item.__init__ if inspect.isclass(item) else item
    ).parameters.values():
        if p.name != "self":
            default = _Text(f"js.{p.default}") if isinstance(p.default, js.Operator) else p.default
            shown.append(p.replace(annotation=p.empty, default=default))
    return str(inspect.Signature(shown))


class _Text(str):
    __repr__ = str.__str__


def markdown(docstring: str) -> str:
    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip()
        if title == "Example":
            return f"```pycon\n{body}\n```\n\n"
        body = re.sub(r"^([\w*, ]+):", r"- `\1`:", re.sub(r"\n +", " ", body), flags=re.MULTILINE)
        return f"{title}:\n\n{body}\n\n"

    return re.sub(
        r"^(\w+):\n((?:(?:    .*)?(?:\n|$))+)", section, docstring, flags=re.MULTILINE
    ).strip()


def members(cls) -> list[str]:
    """What a class adds to its public bases, one line each."""
    public = {item for _, item in public_objects()} - {cls}
    inherited = {name for base in cls.__mro__ if base in public for name in dir(base)}
    lines = []
    for name in sorted(set(dir(cls)) - inherited):
        member = inspect.getattr_static(cls, name)
        member = getattr(member, "method", member)
        is_method = inspect.isfunction(member)
        if (
            not name.startswith("_")
            and (is_method or isinstance(member, property))
            and member.__doc__
        ):
            summary = " ".join(inspect.getdoc(member).split("\n\n")[0].split())
            lines.append(f"- `.{name}{arguments(member) if is_method else ''}`: {summary}")
    return lines


def reference_page() -> str:
    parts = [
        "# API reference",
        "`make format` writes this page from the docstrings. The examples assume `import jaxsplines"
        " as js`,\n`datetime`, `jax`, `math`, `jax.numpy as jnp` and `numpy as np`. The operators"
        " `js.D` and `js.I` are\nthe derivative with respect to the phase and the identity.",
    ]
    for name, item in public_objects():
        parts += [f"## {name}", f"`{name}{arguments(item)}`" if arguments(item) else ""]
        parts += [
            markdown(inspect.getdoc(item)),
            "\n".join(members(item)) if inspect.isclass(item) else "",
        ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference_page())

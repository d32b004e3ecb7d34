"""Writes api.md from the docstrings: `python docs/generate_api.py`."""

import inspect
import pathlib
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import jaxfly
from jaxfly._base.info import Info
from jaxfly._operator.structure import Basis, Block, Structure

PAGE = pathlib.Path(__file__).with_name("api.md")
SECTIONS = re.compile(r"^(Args|Attributes|Returns|Raises|Warns|Examples?|Note):\n", re.MULTILINE)
# Users meet these as results, and never make them.
RESULTS = (Info, Structure, Block, Basis)


def markdown(docstring: str) -> str:
    """Turns the sections of a Google-style docstring into lists and code."""
    text, *rest = SECTIONS.split(docstring)
    parts = [text.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        body = textwrap.dedent(body).strip()
        if title.startswith("Example"):
            parts.append(f"```pycon\n{body}\n```")
        elif title in ("Returns", "Note"):
            parts.append(f"**{title}** {body}")
        else:
            items = re.sub(r"^([*\w][\w, *]*):", r"- `\1`:", body, flags=re.MULTILINE)
            parts.append(f"**{title}**\n\n" + items.replace("\n    ", "\n  "))
    return "\n\n".join(parts)


def signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def entry(name: str, value: Any, heading: str = "###", made: bool = True) -> Iterator[str]:
    yield f"{heading} `{name}`"
    is_class = inspect.isclass(value)
    if inspect.isfunction(value) or (is_class and made and not issubclass(value, Warning)):
        yield f"`{name.split('.')[-1]}{signature(value)}`"
    yield markdown(inspect.getdoc(value) or "")
    bases = (
        [b for b in value.__mro__[::-1] if b.__module__.startswith("jaxfly")] if is_class else []
    )
    members = {k: v for base in bases for k, v in vars(base).items()}
    for key, member in members.items():
        described = inspect.isfunction(member) or isinstance(member, property)
        if described and key[0] != "_" and member.__doc__:
            if not member.__doc__.startswith("Alias for field"):
                yield from entry(f"{value.__name__}.{key}", member, "####")


def page() -> str:
    parts = ["# API reference", "Written from the docstrings by `python docs/generate_api.py`."]
    for module in (jaxfly, jaxfly.imaging, jaxfly.bem, jaxfly.plot):
        parts += [f"## {module.__name__}", inspect.getdoc(module) or ""]
        values = {name: getattr(module, name) for name in module.__all__}
        for name in sorted(values, key=lambda n: (inspect.isclass(values[n]), n[:3] == "as_", n)):
            made = values[name] not in (jaxfly.Operator, jaxfly.bem.Scatterer, jaxfly.bem.Solution)
            parts += entry(f"{module.__name__}.{name}", values[name], made=made)
    parts.append("## What `op.info` and `op.structure()` return")
    for cls in RESULTS:
        parts += entry(cls.__name__, cls, made=False)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""What the user docs promise: the names, arguments, fields and flags that they show.

`public_api.txt` records those promises, so that none can go unnoticed along with its docs. `python -m tests.public_api`
adds the new ones and removes none. To break one, edit that file by hand, and give the upgrade step in CHANGELOG.md.
"""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import typer.main

import twistjax as tj
from twistjax._command import app
from twistjax._files.layout import KINDS

ROOT = Path(__file__).parent.parent
RECORD = ROOT / "tests" / "public_api.txt"
USER_PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page.name != "architecture.md"]
# The results that the docs show only by where they come from.
SHOWN_AS = {"Branch": "branches", "SpecialPoint": "special_points", "FourierOrbit": "harmonic_balance"}


def arguments(function):
    """Each as `place:name` if it may be given by its place, and followed by `=` if it is optional."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    return [
        f"{place}:" * (each.kind == each.POSITIONAL_OR_KEYWORD) + each.name + "=" * (each.default is not each.empty)
        for place, each in enumerate(parameters, start=1)
    ]


def offered():
    """Pairs of a public name and one of its parts, which is "" for the name itself."""
    things = {name: getattr(tj, name) for name in tj.__all__}
    for module in ("asymptotics", "plot", "vehicles"):
        things |= {f"{module}.{name}": getattr(things[module], name) for name in things[module].__all__}
    things |= {kind.__name__: kind for kind in KINDS.values()}
    classes = [thing for thing in things.values() if inspect.isclass(thing)]
    for name, thing in things.items():
        yield name, ""
        if inspect.isfunction(thing):
            yield from ((name, argument) for argument in arguments(thing))
        elif isinstance(thing, enum.EnumType):
            yield from ((name, f"{member.name}={member.value}") for member in thing)
        elif inspect.isclass(thing):
            yield from members(name, thing, [base for base in thing.__mro__[1:] if base in [*classes, RuntimeError]])
    for name, command in typer.main.get_command(app).commands.items():
        yield f"twistjax {name}", ""
        yield from ((f"twistjax {name}", flag) for each in command.params for flag in each.opts if flag.startswith("-"))


def members(name, kind, public_bases):
    """What a public base class has is promised there. A system's fields are also its constructor's arguments."""
    names_of = lambda kind: {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    own = names_of(kind).difference(*map(names_of, public_bases))
    if issubclass(kind, tj.ForcedSystem) and not inspect.isabstract(kind):
        own -= {field.name for field in dataclasses.fields(kind)}
        yield from ((name, argument) for argument in arguments(kind))
    for member in (member for member in own if not member.startswith("_")):
        yield name, f".{member}"
        method = inspect.getattr_static(kind, member, None)
        if inspect.isfunction(method := getattr(method, "__func__", method)):
            yield from ((f"{name}.{member}", argument) for argument in ["", *arguments(method)])


def word_of(text):
    """As the docs show it: `sweep` of `plot.sweep`, and `guess` of `2:guess=`."""
    return SHOWN_AS.get(text) or re.findall(r"[-A-Za-z_][-\w]*", text)[-1]


def code_on(page):
    """Its blocks and spans of code, as one text."""
    return "\n".join(re.findall(r"```.*?```|`[^`]+`", page.read_text(encoding="utf-8"), re.DOTALL))


def documented(pages=USER_PAGES):
    """Those that are offered, and whose name and part one page shows as code."""
    shown = [set(re.findall(r"--[-\w]+|\w+", code_on(page))) for page in pages]
    return {pair for pair in offered() if any({word_of(text) for text in pair if text} <= words for words in shown)}


def recorded():
    lines = (line.partition(":") for line in RECORD.read_text().splitlines())
    return {(name, part) for name, _, parts in lines for part in ["", *parts.split()]}


def record(pairs):
    parts = {name: sorted(part for owner, part in pairs if owner == name and part) for name, _ in sorted(pairs)}
    RECORD.write_text("".join(" ".join([f"{name}:", *each]) + "\n" for name, each in parts.items()))


if __name__ == "__main__":
    record(recorded() | documented())

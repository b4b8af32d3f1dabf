"""Hooks for MkDocs. They add what lies outside docs/, and the reference from the docstrings."""

import inspect
import re
import textwrap
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import lsopt
from lsopt.model.docstrings import entries

ROOT = Path(__file__).parents[1]
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Examples):\n((?: +.*\n|\n(?= ))+)", re.MULTILINE)


def on_files(files, config):
    for name in ("README.md", "CHANGELOG.md"):
        text = (ROOT / name).read_text().replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))
    files.append(File.generated(config, "code.css", content=HtmlFormatter().get_style_defs(".codehilite")))
    for path in (ROOT / "examples").glob("*.*"):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    """Show in full each script that a page links to, and put the reference in place of its mark."""
    # In a table, GitHub wants a bar escaped even within code, where MkDocs would show the backslash.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
    for name in re.findall(r"\]\(\.\./(examples/\w+\.py)\)", markdown):
        markdown += f"\n## The whole script\n\n```python\n{(ROOT / name).read_text()}```\n"
        markdown = markdown.replace(f"](../{name})", "](#the-whole-script)")
    return re.sub(
        "<!-- reference -->", lambda _: reference(), markdown.replace("](../examples/", "](examples/")
    )


def reference():
    """From the running package, since it completes its docstrings and loads its names on first use."""
    sections = {"Functions": [], "Classes": [], "Errors": []}
    for prefix, module in (("", lsopt), ("problems.", lsopt.problems)):
        for name in module.__all__:
            own = getattr(module, name)
            if inspect.isfunction(own):
                sections["Functions"].append(entry(prefix + name, own))
            elif inspect.isclass(own) and issubclass(own, Exception):
                bases = " and ".join(f"`{base.__name__}`" for base in own.__bases__)
                sections["Errors"].append(f"### {name}\n\n{inspect.getdoc(own)} Derives from {bases}.\n")
            elif inspect.isclass(own):
                sections["Classes"] += [entry(prefix + name, own), *methods(prefix + name, own)]
    return "\n".join(line for title, texts in sections.items() for line in (f"## {title}\n", *texts))


def methods(name, owner):
    """Those that describe all their parameters. The others are internal."""
    for key, own in inspect.getmembers(owner, inspect.isroutine):
        if not key.startswith("_") and own.__doc__ and list(entries(own)) == list(parameters(own)):
            yield "#" + entry(f"{name}.{key}", own)


def parameters(own):
    return {name: item for name, item in inspect.signature(own).parameters.items() if name != "self"}


def entry(name, own):
    text = inspect.getdoc(own) + "\n"
    if "\nAttributes:\n" not in text:  # Users read such a record, and do not make it.
        bare = inspect.Signature([item.replace(annotation=item.empty) for item in parameters(own).values()])
        text = f"```python\n{textwrap.fill(name + str(bare), 96, subsequent_indent='    ')}\n```\n\n{text}"
    return f"### {name}\n\n{SECTION.sub(section, text)}"


def section(found):
    title, body = found[1], textwrap.dedent(found[2])
    if title == "Examples":
        return f"```pycon\n{body}```\n"
    if title == "Returns":
        return f"Returns: {body}"
    return re.sub(r"^(\w+):", r"- `\1`:", re.sub(r"\n +", " ", body), flags=re.MULTILINE)

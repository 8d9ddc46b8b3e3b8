"""Run the manual's code and the examples, and write their output and pictures into the manual.

    python docs/refresh.py [NAME ...]

A name is a page or an example, such as ``tutorial`` or ``sensors``; the default is all of them.
On a page, a ``text`` block that directly follows a ``python`` block gets what that block prints.
"""

import ast
import io
import re
import runpy
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("howto/*.md"))]
EXAMPLES = sorted(DOCS.parent.glob("examples/*.py"))
BLOCK = re.compile(r"(```python\n(.*?)```)(\n\n```text\n.*?```)?", re.DOTALL)


@contextmanager
def keeping_pictures() -> Iterator[list[str]]:
    """Work in an empty folder, then move its pictures to the manual and list their names."""
    names: list[str] = []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield names
        for picture in sorted(Path().glob("*.png")):
            shutil.copyfile(picture, DOCS / "images" / picture.name)
            names.append(picture.name)
    plt.close("all")


def text_block(printed: io.StringIO) -> str:
    lines = [line.rstrip() for line in printed.getvalue().splitlines()]
    return "\n".join(["```text", *lines, "```"])


def refresh_page(page: Path) -> None:
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "manual"}

    def with_output(match: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(match[2], scope)
        return f"{match[1]}\n\n{text_block(printed)}" if match[3] else match[1]

    with keeping_pictures():
        text = BLOCK.sub(with_output, text)
    page.write_text(text, encoding="utf-8")


def write_gallery_page(script: Path) -> None:
    source = script.read_text(encoding="utf-8")
    module = ast.parse(source)
    title, _, introduction = (ast.get_docstring(module) or "").partition("\n\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    with keeping_pictures() as pictures, redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(script), run_name="__main__")
    blocks = [
        f"<!-- Written by docs/refresh.py from examples/{script.name}. -->",
        f"# {title.rstrip('.')}",
        introduction,
        *(f"![The picture that the example saves](../images/{name})" for name in pictures),
        f"`python examples/{script.name}` runs this:",
        f"```python\n{code}\n```",
        text_block(printed),
    ]
    page = DOCS / "gallery" / f"{script.stem}.md"
    page.write_text("\n\n".join(filter(None, blocks)) + "\n", encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    names = set(sys.argv[1:])
    if unknown := names - {path.stem for path in PAGES + EXAMPLES}:
        sys.exit(f"No page or example is called {', '.join(sorted(unknown))}.")
    for path in PAGES + EXAMPLES:
        if not names or path.stem in names:
            print(path.relative_to(DOCS.parent), flush=True)
            (refresh_page if path in PAGES else write_gallery_page)(path)

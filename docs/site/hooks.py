"""What lets one set of pages read well both in the repository and as a site."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: Any) -> Files:
    """The README is the first page, and the examples can be downloaded."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (ROOT / "examples").glob("*.*"):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links lead to those files, and a dollar before a digit is money."""
    markdown = markdown.replace("](../README.md", "](index.md").replace(
        "](../examples", "](examples"
    )
    return re.sub(r"(?<![\\$])\$(?=\d[\d,.]*(?![\d,.]*\$))", r"\\$", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which a browser draws without a script."""

    def drawn(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(
        r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content, flags=re.S
    )

"""MkDocs hooks: the README is the home page, and formulas are typeset when the site is built.

Links are written to work in the repository, where the README and the notebooks lie beside `docs`.
"""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

_FORMULA = re.compile(
    r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL
)


def on_files(files: Any, config: Any) -> None:
    readme = (
        Path(config.config_file_path)
        .with_name("README.md")
        .read_text(encoding="utf-8")
    )
    text = re.sub(
        r"\[([^]]*)\]\((?:LICENSE|CITATION.cff|CHANGELOG.md)\)",
        r"\1",
        readme.replace("](docs/", "]("),
    )
    files.append(File.generated(config, "index.md", content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content: str, **_: Any) -> str:
    def typeset(match: re.Match) -> str:
        formula = html.unescape(match[2]).replace("{aligned}", "{align*}")
        return convert(
            formula, display="block" if match[1] == "div" else "inline"
        )

    content = re.sub(
        r'href="\.\./docs/([\w-]+)\.md', r'href="../../\1/', content
    )
    content = re.sub(r'href="(\d[\w-]+)\.ipynb"', r'href="../\1/"', content)
    return _FORMULA.sub(typeset, content)

"""Brings the README and the changelog into MkDocs's site, and typesets the maths so that a page needs no network."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
DISPLAYED = re.compile(r'<div class="math">(.*?)</div>', re.DOTALL)
BARS = re.compile(r"<mo>(&#x02016;|&#x0007C;)</mo>")  # which would grow to the height of a sum beside them


def on_files(files: Files, config: Any) -> Files:
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](").replace('"docs/', '"')
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md")


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML by themselves."""
    with_inline = INLINE.sub(lambda found: _mathml(found[1], "inline"), content)
    return DISPLAYED.sub(lambda found: f'<div class="math">{_mathml(found[1], "block")}</div>', with_inline)


def _mathml(escaped: str, display: str) -> str:
    latex = html.unescape(escaped).replace("{aligned}", "{align*}")  # git hosts need the first, and the converter this
    return BARS.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', convert(latex, display=display))

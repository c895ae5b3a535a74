"""A Markdown extension for the built manual. It typesets the maths, so that a page needs no network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor
from markdown.preprocessors import Preprocessor

INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
DISPLAYED = re.compile(r'<div class="math">(.*?)</div>', re.DOTALL)
BARS = re.compile(r"<mo>(&#x02016;|&#x0007C;)</mo>")  # which would grow to the height of a sum beside them
ACROSS_FOLDERS = re.compile(r'(?<=\]\()(docs/|\.\./)|(?<=src=")docs/')


class OneFolder(Preprocessor):
    """In the built manual, the README and the changelog stand beside the other pages."""

    def run(self, lines: list[str]) -> list[str]:
        return [ACROSS_FOLDERS.sub("", line) for line in lines]


class MathMl(Postprocessor):
    """Browsers draw MathML by themselves."""

    def run(self, text: str) -> str:
        with_inline = INLINE.sub(lambda found: _mathml(found[1], "inline"), text)
        return DISPLAYED.sub(lambda found: f'<div class="math">{_mathml(found[1], "block")}</div>', with_inline)


def _mathml(escaped: str, display: str) -> str:
    latex = html.unescape(escaped).replace("{aligned}", "{align*}")  # git hosts need the first, and the converter this
    return BARS.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', convert(latex, display=display))


class Typesetting(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(OneFolder(md), "one_folder", 31)  # right after the snippets
        md.postprocessors.register(MathMl(md), "mathml", 0)

"""Make the built manual match what GitHub shows: links to notebooks work, and mathematics is set.

Pages write mathematics as GitHub does, in a `math` fence or inline as $`x`$. Matplotlib draws it
here as SVG, so neither the build nor the reader needs a network or a script. It knows only part of
LaTeX, plus one `aligned` environment around a whole fence, and the build fails on anything else.
"""

import html
import re
from pathlib import Path

from matplotlib.font_manager import FontProperties
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextPath
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

_DISPLAYED = re.compile(r'<pre[^>]*><code class="language-math">(.*?)</code></pre>', re.S)
_INLINE = re.compile(r"\$<code>([^<]*)</code>\$")
_ALIGNED = re.compile(r"\\(?:begin|end)\{aligned\}")
_FONT = FontProperties(family="STIXGeneral", math_fontfamily="stix")
_SIZE, _EM = 230, 200  # In drawing units: the formula's type size, and that of the text around it.
_COMMANDS = {Outline.MOVETO: "M", Outline.LINETO: "L", Outline.CURVE3: "Q", Outline.CURVE4: "C"}


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in (Path(config.config_file_path).parent / "notebooks").glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content: str, **_: object) -> str:
    content = _DISPLAYED.sub(lambda match: _displayed(html.unescape(match[1])), content)
    return _INLINE.sub(lambda match: _drawn(html.unescape(match[1])), content)


def _displayed(source: str) -> str:
    """A grid with a row for each line, whose two columns meet at the line's ampersand."""
    cells = []
    for line in _ALIGNED.sub("", source).replace(r"\frac", r"\dfrac").split(r"\\"):
        left, _, right = line.partition("&")
        cells += [f'<span style="text-align:right">{_drawn(left)}</span>']
        cells += [f"<span>{_drawn(right)}</span>"]
    style = (
        "display:grid;grid-template-columns:auto auto;justify-content:safe center;"
        "align-items:baseline;gap:.6em .3em;margin-bottom:24px;overflow-x:auto"
    )
    return f'<div style="{style}">{"".join(cells)}</div>'


def _drawn(source: str) -> str:
    """An SVG that takes the size, colour and baseline of the text around it."""
    if not (source := " ".join(source.split())):
        return ""
    try:
        outline = TextPath((0, 0), f"${source}$", size=_SIZE, prop=_FONT)
    except ValueError as error:
        raise PluginError(f"Cannot set this formula: {error}") from error
    steps = "".join(
        _COMMANDS[code] + " ".join(f"{x:.0f} {-y:.0f}" for x, y in points.reshape(-1, 2))
        if code in _COMMANDS
        else "Z"
        for points, code in outline.iter_segments(simplify=False)
    )
    corners = outline.vertices[outline.codes != Outline.CLOSEPOLY]
    (left, bottom), (right, top) = corners.min(axis=0) - 5, corners.max(axis=0) + 5
    width, height = right - left, top - bottom
    return (
        f'<svg role="img" aria-label="{html.escape(source)}" fill="currentColor" '
        f'viewBox="{left:.0f} {-top:.0f} {width:.0f} {height:.0f}" '
        f'style="width:{width / _EM:.2f}em;height:{height / _EM:.2f}em;'
        f'vertical-align:{bottom / _EM:.2f}em"><path d="{steps}"/></svg>'
    )

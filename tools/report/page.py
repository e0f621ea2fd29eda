"""The shell of a report: one HTML file with no script and nothing to fetch.

Every function here takes plain text and escapes it, so text from a log stays text. Figures are SVG inside
`<img>`, where a browser runs nothing. Their text is left to the browser's fonts, which know more scripts than
matplotlib's, and their crowded layers are bitmaps, so a long log makes no larger a page than a short one.
"""

import base64
import contextlib
import html
import io
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, NewType

from gkcm.core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Html = NewType("Html", str)

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#1c2733", "#8a949e"

_MOST_VECTOR_POINTS = 400  # in one layer; a marker costs about 100 bytes of SVG
_BITMAP_DPI = 150
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "gkcm",  # the same page from the same log
    "font.size": 9.0,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "grid.color": "#e8ebee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "agg.path.chunksize": 10_000,
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def require_matplotlib() -> None:
    """Call this before the work that a report would describe, so that the user is told at once."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError(
            "a report needs matplotlib: run `pip install matplotlib`, or install with the `report` extra"
        ) from None


@contextlib.contextmanager
def plotting() -> Iterator[None]:
    """Make and embed figures inside this. It sets the house style, whatever the user's matplotlibrc says."""
    require_matplotlib()
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


def new_figure(width_in: float, height_in: float) -> "Figure":
    """A figure that needs no display. The page is 11 inches wide."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


def printable(text: str, most: int | None = None) -> str:
    """Spell out control characters and cut to `most` characters. Use it on a log's text in a figure."""
    hidden = ("Cc", "Cs", "Cn", "Zl", "Zp")
    overrides = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
    shown = "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in hidden or unicodedata.bidirectional(c) in overrides
        else c
        for c in text
    )
    return shown if most is None or len(shown) <= most else f"{shown[: most - 1]}…"


def _text(value: object) -> str:
    return html.escape(printable(f"{value:,}" if isinstance(value, int) else str(value)))


def figure(drawing: "Figure", caption: str) -> Html:
    for axes in drawing.axes:
        for line in axes.lines:
            line.set_rasterized(len(line.get_path()) > _MOST_VECTOR_POINTS)
        for layer in axes.collections:
            points = max(len(layer.get_paths()), len(layer.get_offsets()))  # type: ignore[arg-type]
            layer.set_rasterized(points > _MOST_VECTOR_POINTS)
    svg = io.BytesIO()
    drawing.savefig(svg, format="svg", dpi=_BITMAP_DPI, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    text = _text(caption)
    return Html(f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>')


def paragraph(text: str) -> Html:
    return Html(f"<p>{_text(text)}</p>")


def bullets(items: Iterable[str]) -> Html:
    return Html(f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in items)}</ul>")


def tiles(figures: Mapping[str, object]) -> Html:
    """A row of headline figures, each under its label."""
    cells = "".join(f"<div><dt>{_text(k)}</dt><dd>{_text(v)}</dd></div>" for k, v in figures.items())
    return Html(f'<dl class="tiles">{cells}</dl>')


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: Sequence[int] = (0,)
) -> Html:
    """Columns are aligned as numbers, except `text_columns`."""

    def row(tag: str, cells: Sequence[object]) -> str:
        opening = (f'{tag} class="text"' if i in text_columns else tag for i in range(len(cells)))
        return "".join(f"<{o}>{_text(cell)}</{tag}>" for o, cell in zip(opening, cells, strict=True))

    body = "\n".join(f"<tr>{row('td', cells)}</tr>" for cells in rows)
    head = f"<thead><tr>{row('th', header)}</tr></thead>"
    return Html(f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>')


def section(title: str, *blocks: Html) -> Html:
    return Html("\n".join(["<section>", f"<h2>{_text(title)}</h2>", *blocks, "</section>"]))


def write_page(path: Path, title: str, subtitle: str, blocks: Iterable[Html]) -> None:
    style = resources.files("gkcm.tools.report").joinpath("page.css").read_text(encoding="utf-8")
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(title)}</title>",
        f"<style>\n{style}</style></head><body>",
        f"<header><h1>{_text(title)}</h1>{paragraph(subtitle)}</header>",
        "<main>",
        *blocks,
        "</main></body></html>\n",
    ]
    path.write_text("\n".join(lines), encoding="utf-8")

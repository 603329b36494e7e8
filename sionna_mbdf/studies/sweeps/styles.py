"""How curves look: one colour and marker per name in every figure, and a legend beside the data."""

import hashlib
import io
import re
from collections.abc import Iterable
from typing import Any

from . import files

# By lower-case label. The colours are Okabe and Ito's and Tol's, which the colour-blind tell apart.
_FIXED = {
    name: (colour, marker)
    for names, colour, marker in (
        (("mbdf", "default", "mbdf receiver"), "#D55E00", "o"),
        (("mbdf, trained", "trained", "mbdf receiver, trained"), "#882255", "*"),
        (("published mbdf", "published"), "#CC79A7", "h"),
        (("lmmse", "linear", "sionna's default"), "#0072B2", "s"),
        (("zf",), "#56B4E9", "v"),
        (("ep", "irc"), "#009E73", "D"),
        (("k-best, k=64", "k-best", "kbest"), "#7B3294", "^"),
        (("mmse qrd-m", "qrd-m"), "#8C510A", "d"),
        (("mmse-pic",), "#332288", "P"),
        (("ml",), "#000000", "x"),
        (("sphere decoder",), "#444444", "+"),
        (("list sphere decoder",), "#888888", "p"),
        (("sic",), "#999933", "<"),
        (("pda",), "#44AA99", ">"),
        (("lr-linear",), "#6699CC", "X"),
        (("lr-sic",), "#117733", "H"),
    )
    for name in names
}
_COLOURS = (
    *("#E7298A", "#66A61E", "#17BECF", "#A6761D", "#B2182B"),
    *("#4D5FE0", "#5F5F5F", "#BCBD22", "#01665E", "#3D2B1F", "#9E8FE0"),
)
_MARKERS = "osD^vP<X>*h"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def looks(labels: Iterable[str]) -> dict[str, tuple[str, str]]:
    """A colour and a marker for each label.

    Those of other labels than the known detectors' follow from a hash of the label. Only where
    two of one result would share a colour does the later one move on to the next.
    """
    by_label: dict[str, tuple[str, str]] = {}
    for label in dict.fromkeys(labels):
        look = _FIXED.get(re.sub(r", (known channel|\S+ channel estimate)$", "", label.lower()))
        if look is None or look in by_label.values():
            number = int.from_bytes(hashlib.sha256(label.encode()).digest()[:4])
            turn, marker = divmod(number % (len(_COLOURS) * len(_MARKERS)), len(_MARKERS))
            taken = [colour for colour, _ in by_label.values()]
            colour = min(_COLOURS[turn:] + _COLOURS[:turn], key=taken.count)
            markers = _MARKERS[marker:] + _MARKERS[:marker]
            look = colour, min(markers, key=lambda m: (colour, m) in by_label.values())
        by_label[label] = look
    return by_label


def dashes(index: int) -> Any:
    """The line style of a receiver's counter."""
    return _DASHES[index % len(_DASHES)]


def line(colour: str, marker: str, index: int) -> dict[str, Any]:
    """The arguments of `errorbar` for a receiver's counter."""
    bars = {"capsize": 2, "elinewidth": 0.7}
    return {"color": colour, "marker": marker, "ls": dashes(index), "markersize": 5, **bars}


def literal(text: str) -> str:
    """`text` such that Matplotlib does not read it as a formula."""
    return text.replace("$", r"\$")


def entries(ax: Any) -> tuple[list[Any], list[str]]:
    """The handles and labels of the legend of `ax`, also those that begin with an underscore."""
    handles = [*ax.get_legend_handles_labels()[0]]
    handles += [c for c in ax.containers if c not in handles and c.get_label()[:10] != "_container"]
    return handles, [handle.get_label() for handle in handles]


def legend(ax: Any, note: str | None = None) -> None:
    """Put the legend of `ax` below it, where it covers no data."""
    from matplotlib.transforms import offset_copy

    handles, labels = entries(ax)
    if not handles:
        return
    inches = ax.get_position().width * ax.figure.get_figwidth()
    fitting = int(inches / (0.55 + 0.068 * max(map(len, labels))))
    ax.legend(
        handles,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.figure, y=-32, units="points"),
        ncols=max(1, min(fitting, 4)),
        frameon=False,
        fontsize="small",
        title=note,
        title_fontsize="x-small",
    )


def save(figure: Any, path: files.PathLike, **options: Any) -> None:
    """Store a figure; a PDF gets TrueType fonts, since publishers refuse Matplotlib's Type 3."""
    import matplotlib

    target, content = files.expand_home(path), io.BytesIO()
    kind = target.suffix[1:].lower() or "png"
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(content, format=kind, dpi=150, **options)
    files.replace(target if target.suffix else target.with_suffix(".png"), content.getvalue())

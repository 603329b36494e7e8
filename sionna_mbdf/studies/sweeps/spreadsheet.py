"""A result as a CSV file."""

import csv
import io
import itertools
import math
from collections.abc import Sequence
from typing import Any

from . import files, goodput, report
from .counts import METRICS
from .result import Result

_AXES = {"SNR [dB]": "snr_db", "Eb/N0 [dB]": "ebno_db"}
_RAW = ("bit_errors", "bits", "block_errors", "blocks", "trials")
_REMARKS = ("short_of_min_errors", "nans")


def write_csv(result: Result, path: files.PathLike, *, curves: Sequence[str] | None = None) -> None:
    """Write one row per curve and point, with estimates, 95% intervals and raw counts.

    A result of `compare` also gets the goodput and, if the users differ, each one's BLER.

    Parameters
    ----------
    path : where to write
    curves : names from `result.curves`
        By default all but the earlier passes of an iterating detector.
    """
    estimates = [f"{metric}{part}" for metric in METRICS for part in ("", "_low", "_high")]
    header = ["detector", _AXES.get(result.x_label, "x"), *estimates, *_RAW, *_REMARKS]
    names = result._final_curves() if curves is None else curves
    all_curves, rows = result.curves, list[dict[str, Any]]()
    for name, curve in report.select_curves(result, names).items():
        rates, users = goodput.curve(result, name), goodput.user_curves(result, name)
        for x, counts in sorted(curve.items()):
            values = [v for m in METRICS for v in (getattr(counts, m), *counts.interval(m))]
            cells = [_as_text(name), x, *("" if math.isnan(v) else v for v in values)]
            cells += [*(getattr(counts, key) for key in _RAW), int(result._is_short(counts))]
            row = dict(zip(header, [*cells, counts.nans], strict=True))
            row |= {"goodput": rates[x]} if rates else {}
            rows.append(
                row | {f"bler_user_{k}": all_curves[u][x].bler for k, u in enumerate(users, 1)}
            )
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(itertools.chain(header, *rows))))
    writer.writeheader()
    writer.writerows(rows)
    content = text.getvalue()
    # Excel needs the byte-order mark to read UTF-8; other readers are better off without.
    files.replace(
        files.expand_home(path), content.encode("ascii" if content.isascii() else "utf-8-sig")
    )


def _as_text(name: str) -> str:
    """`name` such that a spreadsheet does not take it for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name

"""Detectors by name, such as "kbest:k=32" or "my_file:MyDetector"."""

import ast
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...layers import checks
from . import own
from .settings import CSI, CSI_LABELS, LinkSettings, spelled


class Kind(NamedTuple):
    """A built-in detector. `modes` are those worth timing on TensorFlow; counts use the first."""

    label: str
    module: str
    name: str
    defaults: Mapping[str, Any] = {}
    modes: tuple[str, ...] = ("xla", "graph")


SIONNA, BEST = "sionna.phy.mimo", "best"
_BASELINES = "sionna_mbdf.baselines"
_GRAPH_FIRST, _ON_HOST, _NATIVE = ("graph", "xla"), ("graph", "eager"), ("graph", "eager", "xla")
_MAX_LOG = {"demapping_method": "maxlog"}
KINDS = {
    "mbdf": Kind("MBDF", "sionna_mbdf", "MBDFDetector", modes=_NATIVE),
    "published": Kind(
        "Published MBDF", "sionna_mbdf.published", "PublishedMBDFDetector", modes=_NATIVE
    ),
    "lmmse": Kind("LMMSE", SIONNA, "LinearDetector", {"equalizer": "lmmse"}, _GRAPH_FIRST),
    "zf": Kind("ZF", SIONNA, "LinearDetector", {"equalizer": "zf"}, _GRAPH_FIRST),
    "ep": Kind("EP", SIONNA, "EPDetector", modes=_GRAPH_FIRST),
    "kbest": Kind("K-Best", SIONNA, "KBestDetector", {"k": 64}, modes=("xla",)),
    "mmse-pic": Kind("MMSE-PIC", SIONNA, "MMSEPICDetector", {"num_iter": 4}, _GRAPH_FIRST),
    "ml": Kind("ML", SIONNA, "MaximumLikelihoodDetector"),
    "sic": Kind("SIC", _BASELINES, "SICDetector"),
    "pda": Kind("PDA", _BASELINES, "PDADetector"),
    "qrd-m": Kind("MMSE QRD-M", _BASELINES, "QRDMDetector", modes=_ON_HOST),
    "lr-linear": Kind("LR-Linear", _BASELINES, "LRLinearDetector", modes=_ON_HOST),
    "lr-sic": Kind("LR-SIC", _BASELINES, "LRSICDetector", modes=_ON_HOST),
    "sphere": Kind("Sphere decoder", _BASELINES, "SphereDecoder", _MAX_LOG, _ON_HOST),
    "list-sphere": Kind("List sphere decoder", _BASELINES, "ListSphereDecoder", modes=_ON_HOST),
}
# Those that take a modulation per stream, and those whose clip is tuned unless it is given.
MIXING, TUNED = ("mbdf", "lmmse", "zf"), ("kbest", "qrd-m")
TRAINABLE = ("mbdf", "published")
USUAL = ("mbdf", "lmmse", "ep", "kbest")

_FORMS = "NAME or NAME:OPTION=VALUE,OPTION=VALUE"
_WORDS = {"true": True, "false": False, "none": None}
_SHORT = {"num_branches": "L", "beta": "β", "llr_clip": "clip", "num_survivors": "survivors"}


class Choice(NamedTuple):
    """A detector and its options. `source` is where one of the user's own comes from.

    A built-in one may have a kind of channel knowledge, `csi`, in place of the link's.
    """

    kind: str
    options: dict[str, Any]
    source: own.Importable | own.Given | None = None
    title: str = ""
    csi: str | None = None
    schedule: dict[str, Any] | None = None  # learned weights for each pass of an iterative receiver

    @classmethod
    def parse(cls, text: str) -> "Choice":
        """Read NAME or NAME:OPTION=VALUE,... Values are Python literals or bare words."""
        head, rest = _cut(text.strip())
        kind, options = spelled(head, KINDS), _options(text, rest)
        if kind in KINDS:
            options = {name.lower(): value for name, value in options.items()}
            csi = spelled(options.pop("csi", None), CSI)
            return cls(kind, options, csi=csi and checks.option(f"csi of {kind}", csi, CSI))
        first = head.partition(":")[0]
        if spelled(first, KINDS) in KINDS and not Path(f"{first}.py").exists():
            raise ValueError(f"detector must be {_FORMS}, got {text!r}")
        source = own.find(head)
        if source is None:
            raise ValueError(
                f"detector must be one of {', '.join(map(repr, KINDS))}, or your own as "
                f"MODULE:NAME or FILE.py:NAME, got {text!r}"
            )
        return cls(source.name or source.module, options, source)

    @property
    def tuned(self) -> bool:
        """Whether the comparison chooses the LLR clip."""
        default = BEST if self.kind in TUNED and self.source is None else None
        return self.options.get("llr_clip", default) == BEST

    @property
    def label(self) -> str:
        """What a figure calls it."""
        if self.title:
            return self.title
        name, shown = self.kind, dict(self.options)
        if self.source is None:
            name = KINDS[self.kind].label
            shown = {"k": KINDS["kbest"].defaults["k"], **shown} if self.kind == "kbest" else shown
        if self.tuned and self.kind in TUNED:
            shown.pop("llr_clip", None)
        parts = [name, *(f"{_SHORT.get(k, k)}={v}" for k, v in shown.items())]
        return ", ".join(parts + ([CSI_LABELS[self.csi]] if self.csi else []))

    def stated(self) -> dict[str, Any]:
        """All that its output depends on, besides code, as JSON values."""
        more = {"csi": self.csi, "schedule": self.schedule}
        return {"kind": self.kind, "options": self.options} | {k: v for k, v in more.items() if v}


def chosen(detectors: Any, link: LinkSettings, usual: Iterable[str] = ()) -> dict[str, Choice]:
    """The detectors by name: from texts and objects, or those of `usual` that suit the link."""
    if detectors is None:
        unfit = {"kbest"} if link.streams > link.antennas else set()
        detectors = [
            text
            for text in usual
            if (kind := _cut(text)[0]) not in unfit and (kind in MIXING or not link.mixed)
        ]
    if isinstance(detectors, Mapping):
        return {name: _choice(item) for name, item in detectors.items()}
    found: dict[str, Choice] = {}
    for given in detectors if isinstance(detectors, list | tuple) else [detectors]:
        for item in _split(given) if isinstance(given, str) else [given]:
            choice = _choice(item)
            name = item if isinstance(item, str) else choice.kind
            if choice.source is None:
                name = ":".join(filter(None, (choice.kind, _cut(name)[1])))
            if found.setdefault(name, choice) != choice:
                raise ValueError(f"detectors must differ in name, got {name!r} twice; give a dict")
    return found


def _choice(item: Any) -> Choice:
    if isinstance(item, str):
        return Choice.parse(item)
    if not callable(item):
        raise TypeError(f"each detector must be a name, a class or a function, got {item!r}")
    return Choice(own.title(item), {}, own.Given(item))


def _cut(text: str) -> tuple[str, str]:
    """The name and the options."""
    found = re.search(r":\s*(?=\w+\s*=|$)", text)
    return (text[: found.start()], text[found.end() :]) if found else (text, "")


def _commas(text: str) -> list[str]:
    """The parts between the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        parts[-1:] = [parts[-1], ""] if token == "," and not depth else [parts[-1] + token]
    return [part.strip() for part in parts if part.strip()]


def _split(text: str) -> list[str]:
    """The detectors in "mbdf,kbest:k=8,llr_clip=4,ep"."""
    found: list[str] = []
    for part in _commas(text):
        if found and re.match(r"\w+\s*=|\d+$", part):
            found[-1] += f",{part}"
        else:
            found.append(part)
    return found


def _options(text: str, rest: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for part in _commas(rest):
        name, equals, word = (x.strip() for x in part.partition("="))
        if not (name.isidentifier() and equals and word) or name in options:
            hint = "; decimals take a point, and lists brackets" if part.isdigit() else ""
            raise ValueError(f"detector must be {_FORMS}, got {text!r}{hint}")
        try:
            options[name] = ast.literal_eval(word)
        except (SyntaxError, ValueError):
            options[name] = _WORDS.get(word.lower(), word)
    return options

"""Detectors and whole receivers by name, such as "kbest:k=32" or "my_file:MyDetector"."""

import ast
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...layers import checks
from . import own
from .options import standard_name
from .settings import CSI, LinkSettings


class Kind(NamedTuple):
    """A built-in detector. `modes` are those worth timing on TensorFlow; counts use the first."""

    label: str
    module: str
    name: str
    defaults: Mapping[str, Any] = {}
    modes: tuple[str, ...] = ("xla", "graph")


SIONNA = "sionna.phy.mimo"
BEST = "best"  # The value of `llr_clip` that asks for tuning.
_BASELINES = "sionna_mbdf.baselines"
_GRAPH_FIRST = "graph", "xla"  # The modes of a detector that XLA takes long to compile.
_ON_HOST = "graph", "eager"  # Those of a search that runs in Numba.
_NATIVE = "graph", "eager", "xla"  # Those of a detector with a kernel.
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
# The whole receivers, and what a figure calls them.
RECEIVERS = {"mbdf": "MBDF receiver", "sionna": "Sionna's default", "irc": "IRC"}
# The two peers are LMMSE detection with these kinds of channel knowledge.
_CSI_OF_PEERS = {"sionna": "ls", "irc": "irc"}
MIXING = ("mbdf", "lmmse", "zf")  # the detectors that take a modulation per stream
TUNED = ("kbest", "qrd-m")  # those whose LLR clip is tuned, unless it is given
TRAINABLE = ("mbdf", "published")
USUAL = ("mbdf", "lmmse", "ep", "kbest")

_FORMS = "NAME or NAME:OPTION=VALUE,OPTION=VALUE"
_WORDS = {"true": True, "false": False, "none": None}
_SHORT = {"num_branches": "L", "beta": "β", "llr_clip": "clip", "num_survivors": "survivors"}


class Choice(NamedTuple):
    """A detector or a whole receiver, and its options.

    `source` is where one of the user's own comes from. A built-in detector may have a kind of
    channel knowledge, `csi`, in place of the link's.
    """

    kind: str
    options: dict[str, Any]
    source: own.Importable | own.Given | None = None
    title: str = ""
    csi: str | None = None
    schedule: dict[str, Any] | None = None  # learned weights for each pass of an iterative receiver
    is_whole: bool = False

    @classmethod
    def parse(cls, text: str, is_whole: bool = False) -> "Choice":
        """Read NAME or NAME:OPTION=VALUE,... Values are Python literals or bare words."""
        head, rest = _cut(text.strip())
        role, known = ("receiver", RECEIVERS) if is_whole else ("detector", KINDS)
        kind, options = standard_name(head, known), _options(text, rest)
        if kind in known:
            options = {name.lower(): value for name, value in options.items()}
            if is_whole:
                return cls(kind, options, is_whole=True)
            csi = standard_name(options.pop("csi", None), CSI)
            return cls(kind, options, csi=csi and checks.option(f"csi of {kind}", csi, CSI))
        first = head.partition(":")[0]
        if standard_name(first, known) in known and not Path(f"{first}.py").exists():
            raise ValueError(f"{role} must be {_FORMS}, got {text!r}")
        source = own.find(head, role)
        if source is None:
            hint = "; it is one of the receivers" * (not is_whole and head.lower() in RECEIVERS)
            raise ValueError(
                f"{role} must be one of {', '.join(map(repr, known))}, or your own as "
                f"MODULE:NAME or FILE.py:NAME, got {text!r}{hint}"
            )
        return cls(source.title, options, source, is_whole=is_whole)

    @property
    def is_chain(self) -> bool:
        """Whether it runs as a channel estimator, a detector of vectors and a decoder."""
        return not self.is_whole or (self.source is None and self.kind in _CSI_OF_PEERS)

    def as_detector(self) -> "Choice":
        """The detector and the channel knowledge of such a chain."""
        is_peer = self.is_whole and self.is_chain
        return Choice("lmmse", self.options, csi=_CSI_OF_PEERS[self.kind]) if is_peer else self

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
            name = RECEIVERS[self.kind] if self.is_whole else KINDS[self.kind].label
            shown = {"k": KINDS["kbest"].defaults["k"], **shown} if self.kind == "kbest" else shown
        if self.tuned and self.kind in TUNED:
            shown.pop("llr_clip", None)
        parts = [name, *(f"{_SHORT.get(k, k)}={v}" for k, v in shown.items())]
        return ", ".join(parts + ([CSI[self.csi]] if self.csi else []))

    def to_json(self) -> dict[str, Any]:
        """All that its output depends on, besides code, as JSON values."""
        more = {"csi": self.csi, "schedule": self.schedule, "receiver": self.is_whole}
        return {"kind": self.kind, "options": self.options} | {k: v for k, v in more.items() if v}


def choose(
    link: LinkSettings, detectors: Any, receivers: Any = None, usual: Iterable[str] = ()
) -> dict[str, Choice]:
    """The receivers and detectors by name. Without either, those of `usual` that suit the link."""
    if detectors is None and receivers is None:
        unfit = {"kbest"} if link.streams > link.antennas else set()
        detectors = [
            text
            for text in usual
            if (kind := _cut(text)[0]) not in unfit and (kind in MIXING or not link.mixed)
        ]
    choices = _by_name(receivers, is_whole=True)
    for name, choice in _by_name(detectors, is_whole=False).items():
        if receivers and not (choice.source or choice.csi):  # so that its label tells
            choice = choice._replace(csi=link.csi)
        choices[f"{name} detector" if name in choices else name] = choice
    if link.mcs is None and any(choice.is_whole for choice in choices.values()):
        raise ValueError(
            "whole receivers need a PUSCH, but the link has no mcs; give one with an OFDM channel, "
            "such as --channel tdl-c --mcs 14"
        )
    return choices


def with_trained(choices: Mapping[str, Choice], trained: Choice) -> dict[str, Choice]:
    """The `choices` and a trained detector. Among whole receivers, that works inside ours."""
    if choices and all(choice.is_whole for choice in choices.values()):
        checks.option("the detector of weights (for a whole receiver)", trained.kind, ["mbdf"])
        trained = Choice("mbdf", trained.options, title="MBDF receiver, trained", is_whole=True)
    return {"trained": trained, **choices}


def refuse_unused(choices: Mapping[str, Choice], csi: Any, iterations: Any) -> None:
    """Whole receivers estimate and iterate by themselves, so these options would mislead."""
    if choices and all(choice.is_whole for choice in choices.values()):
        if standard_name(csi, CSI) not in (None, "learned"):
            raise ValueError(f"csi is only for detectors, got {csi!r} and only whole receivers")
        if iterations not in (None, 1):
            raise ValueError(f"iterations is only for detectors; write mbdf:num_iter={iterations}")


def _by_name(items: Any, is_whole: bool) -> dict[str, Choice]:
    """From a dict, a list or one of: texts, classes, functions and ready objects."""
    if isinstance(items, Mapping):
        return {name: _choice(x, is_whole)._replace(title=name) for name, x in items.items()}
    choices: dict[str, Choice] = {}
    for entry in items if isinstance(items, list | tuple) else [items] * (items is not None):
        for item in _split(entry) if isinstance(entry, str) else [entry]:
            choice = _choice(item, is_whole)
            name = item if isinstance(item, str) else choice.kind
            if choice.source is None:
                name = ":".join(filter(None, (choice.kind, _cut(name)[1])))
            if choices.setdefault(name, choice) != choice:
                raise ValueError(
                    f"detectors and receivers must differ in name, got {name!r} twice; give a dict"
                )
    return choices


def _choice(item: Any, is_whole: bool) -> Choice:
    if isinstance(item, str):
        return Choice.parse(item, is_whole)
    if not callable(item):
        role = "receiver" if is_whole else "detector"
        raise TypeError(f"each {role} must be a name, a class or a function, got {item!r}")
    # A whole receiver among the detectors shows by its arguments.
    names = list(own.call_parameters(item))
    is_whole |= names[:2] == ["y", "no"] or any(x.endswith("transmitter") for x in names[:1])
    source = own.Given(item)
    return Choice(source.title, {}, source, is_whole=is_whole)


def _cut(text: str) -> tuple[str, str]:
    """The name and the options."""
    colon = re.search(r":\s*(?=\w+\s*=|$)", text)
    return (text[: colon.start()], text[colon.end() :]) if colon else (text, "")


def _commas(text: str) -> list[str]:
    """The parts between the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        parts[-1:] = [parts[-1], ""] if token == "," and not depth else [parts[-1] + token]
    return [part.strip() for part in parts if part.strip()]


def _split(text: str) -> list[str]:
    """The detectors in "mbdf,kbest:k=8,llr_clip=4,ep"."""
    texts: list[str] = []
    for part in _commas(text):
        if texts and re.match(r"\w+\s*=|\d+$", part):
            texts[-1] += f",{part}"
        else:
            texts.append(part)
    return texts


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

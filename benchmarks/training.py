"""What training gains: on outdated channel estimates, over a common β, and when iterating."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from common import print_row, print_table
from scipy import stats
from stale_links import StaleLink

from sionna_mbdf import backend
from sionna_mbdf.studies import sweep
from sionna_mbdf.studies.links import options as link_options
from sionna_mbdf.studies.links.choices import Choice
from sionna_mbdf.studies.links.comparison import Comparison
from sionna_mbdf.studies.training import learning
from sionna_mbdf.studies.training.trainer import Plan, Trainer, with_weights

VECTORS, SEEDS = 4096, 5
BEST_READING = "published:filter_rule=scaled,selection=summed_immse"
COARSE = (0.5, 0.65, 0.75, 0.85, 0.92, 1)


def stale_row(name: str, db: float) -> list[Any]:
    """Train the OFDM layer as the command does, but without its choice of a noise scale."""
    link = StaleLink(name)
    training, validation, test = (link.draw(db, n, seed) for seed, n in enumerate((32, 24, 80)))
    layer = link.detector(train_noise_scale=True, train_llr_scale=True)

    def loss(sent: Any, *inputs: Any) -> Any:
        return learning.objective("bits", layer, sent, layer(*inputs))

    learner = learning.Learner(layer, layer.detector, loss, "eager" if backend.TORCH else "graph")
    list(learner.descend(lambda i: (training[i % 32].sent, *training[i % 32].inputs), 150, 0.02))
    config = layer.detector.get_config()
    candidates = [{}, {key: config[key] for key in ("beta", *learning.SCALES)}]
    each = [link.detector(**weights) for weights in candidates]
    lost = [link.lost(detector, validation) for detector in each]
    kept = candidates[learning.best(lost, [link.information(x, validation) for x in each])]
    tested = link.lmmse(), link.detector(), link.detector(**kept)
    learned = [np.round(value, 3).tolist() for value in kept.values()]
    return [name, db, *(link.lost(detector, test).sum() for detector in tested), *learned]


def stale() -> None:
    """Lost blocks of 2,560."""
    print_table(["Link", "dB", "LMMSE", "Untrained", "Trained", "β", "Noise scale", "LLR scale"])
    for name, db in ("tdl", 30.0), ("cdl", 20.0), ("cdl", 30.0):
        print_row(stale_row(name, db))


def trained(text: str, link: Any, db: float, seed: int, loss: str, passes: int = 1) -> Choice:
    """What `sionna-mbdf train` hands over."""
    plan = Plan(db, 150, 0.02, seed, None, loss, passes, 1, 32, VECTORS)
    choice = Choice.parse(text)
    return with_weights(choice, Trainer(choice, link, plan).run(False)[0])


def counts(
    choices: Mapping[str, Choice], link: Any, db: float, seed: int, batches: int, passes: int = 1
) -> dict[str, Any]:
    """The counts of each on the same fresh draws."""
    setup = Comparison(link, choices, iterations=passes)
    result = sweep(setup, [db], seed=seed, min_errors=None, max_batches=batches, progress=False)
    return {name: curve[db] for name, curve in result.curves.items()}


def gains(grid: Sequence[float], *cases: tuple[str, dict[str, Any], float]) -> None:
    """A β per branch against the best common one, which has the same scales and sees the test."""
    print_table(["Detector", "Link", "Untrained", "Common β", "Per branch", "Saved [%]", "Last β"])
    for text, options, db in cases:
        link, rows = link_options.resolve(options, {"code": "none"}, VECTORS), []
        loss, unit = ("errors", "bit_errors") if link.code == "none" else ("bits", "block_errors")
        for seed in range(1, SEEDS + 1):
            own = trained(text, link, db, seed, loss)
            betas = *grid, float(np.mean(own.options["beta"]))
            common = {
                str(i): own._replace(options=own.options | {"beta": b}) for i, b in enumerate(betas)
            }
            found = counts({"": Choice.parse(text), "own": own, **common}, link, db, seed, 32)
            rows.append([getattr(each, unit) for each in found.values()])
        before, after, *common = np.array(rows).T
        best = np.min(common, axis=0)  # for each seed, since their scales differ
        saved = 100 * (1 - after / best)
        gain = f"{saved.mean():.1f} ± {stats.t.isf(0.025, SEEDS - 1) * stats.sem(saved):.1f}"
        sums = before.sum(), best.sum(), after.sum()
        last = np.round(own.options["beta"], 3).tolist()
        print_row([text, f"{link.describe()}, {db} dB", *sums, gain, last])


def published() -> None:
    """Bit errors of the paper's best reading, trained from its β of 0.65."""
    qpsk, selecting = {"modulation": "qpsk"}, f"{BEST_READING},llr_choice=selection"
    gains(COARSE, (BEST_READING, qpsk, 12), (BEST_READING, qpsk, 16), (selecting, qpsk, 12))


def iterative() -> None:
    """Bit errors and lost blocks with a correct model."""
    print_table(["Link", "Loss", "3 untrained", "3 trained", "5 untrained", "Feedback weights"])
    for code, db in ("conv", 12), ("ldpc", 9.5):
        link = link_options.resolve({"code": code, "rate": 0.5}, {"code": "none"}, VECTORS)
        plain = {"mbdf": Choice.parse("mbdf")}
        before = counts(plain, link, db, 1, 64, passes=5)
        for loss in ("bits", "decoded"):
            own = trained("mbdf", link, db, 1, loss, passes=3)
            after = counts({"own": own}, link, db, 1, 64, passes=3)["own"]
            cells = before["mbdf, pass 3"], after, before["mbdf"]
            shown = [f"{c.bit_errors} bits, {c.block_errors} of {c.blocks} blocks" for c in cells]
            weights = own.schedule and np.round(own.schedule["feedback_weight"], 2).tolist()
            print_row([f"{link.describe()}, {db} dB", loss, *shown, weights])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (stale, published, iterative)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    for name in parser.parse_args().tables:
        tables[name]()

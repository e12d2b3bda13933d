"""Each network of the papers' size, trained by the real command for an hour on two cores.

python -m benchmarks.paper_networks [MODEL ...]

A finished run is kept in the cache, where `benchmarks.paper_inference` finds its weights. Delete
its files to train it again.
"""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.costs import Cost
from benchmarks.ulf_test import CACHE
from ulfdmri.algorithms.fod.shd import configurations as shd
from ulfdmri.algorithms.superres.diffsr import configurations as diffsr
from ulfdmri.algorithms.superres.pccnn import configurations as pccnn
from ulfdmri.pipeline.cli.tools.train import MODELS

FOLDER = CACHE / "paper_networks"
#: What two cores of an AMD EPYC (Zen 3) do in an hour or a little more, with the validations.
STEPS = {"shd": 180, "pccnn": 4200, "diffsr": 480}
#: What calms the weights, which each single patch pulls its own way.
SETTLING = {
    "shd": "--decay 0.4 --average",
    "pccnn": "--decay 0.4 --average",
    "diffsr": "--decay 0.95",
}
VALIDATIONS = 12
FORMATS = {each.FORMAT.name: each.FORMAT for each in (shd, pccnn, diffsr)}


def weights_of(model: str) -> Path:
    return FOLDER / f"{model}.safetensors"


def train(model: str) -> Cost:
    """Train in batches of one, with the rate that docs/training.md advises for them."""
    record = FOLDER / f"{model}.json"
    if not record.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        paper, steps = MODELS[model].configurations["paper"].schedule, STEPS[model]
        flags = (
            f"--config paper --synthetic 4 --batch-size 1 --steps {steps} --warm-up 0.05 "
            f"{SETTLING[model]} --learning-rate {paper.learning_rate / paper.batch_size**0.5} "
            f"--checkpoint-every {steps // VALIDATIONS}"
        )
        cost = Cost.of_tool(FOLDER, "train", model, weights_of(model), *flags.split())
        record.write_text(json.dumps(asdict(cost)))
    return Cost(**json.loads(record.read_text()))


def row(model: str) -> dict[str, object]:
    cost, history = train(model), FORMATS[model].read(weights_of(model))[0].details["history"]
    losses = np.array([each["validation"] for each in history])
    changes = np.diff(losses) / losses[:-1]
    return {
        "Network": f"`{model}`",
        "Time": f"{cost.seconds / 60:.0f} min",
        "Steps": history[-1]["step"],
        "Validation loss, without learning": f"{losses[0]:.4g}",
        "After each twelfth": ", ".join(f"{loss:.4g}" for loss in losses[1:]),
        "Change": f"{losses[-1] / losses[0] - 1:+.1%}",
        "Validations that fell": f"{np.sum(changes < 0)} of {len(changes)}",
        "Peak memory": f"{cost.gigabytes:.1f} GB",
    }


if __name__ == "__main__":
    print_table(map(row, sys.argv[1:] or STEPS), keep_other_rows=True)

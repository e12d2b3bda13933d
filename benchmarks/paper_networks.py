"""Each network of the papers' size, trained by the real command for a fixed time.

python -m benchmarks.paper_networks [--minutes 60] [MODEL ...]

A run goes on from its checkpoint in the cache, so its time can be spent in several parts.
`benchmarks.paper_inference` then uses the networks.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import pairwise

from benchmarks.common import print_table
from benchmarks.costs import TOOL
from benchmarks.ulf_test import CACHE
from ulfdmri.algorithms.learning.weights import Weights, read_weights
from ulfdmri.algorithms.numerics.threads import thread_count

FOLDER = CACHE / "paper_networks"
#: The steps between validations.
INTERVALS = {"shd": 8, "pccnn": 80, "diffsr": 12}
#: A quarter of the papers' rates, as the batch is a sixteenth. DiffSR is still warming up.
RATES = {"shd": 4.25e-4, "pccnn": 2.5e-4, "diffsr": 1e-4}


def train(model: str, minutes: float) -> dict[str, float]:
    """Train until the first checkpoint after the time is up. Gives all that was spent so far."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    ledger = FOLDER / f"{model}.json"
    flags = f"--config paper --synthetic 4 --batch-size 1 --resume --nprocs {thread_count()}"
    command = [TOOL, "train", model, f"{model}.safetensors", *flags.split()]
    command += ["--checkpoint-every", str(INTERVALS[model])]
    command += ["--learning-rate", str(RATES[model])]
    spent = json.loads(ledger.read_text()) if ledger.exists() else {"minutes": 0, "gigabytes": 0}
    if minutes <= 0:
        return spent
    start = time.monotonic()
    process = subprocess.Popen(command, cwd=FOLDER, stdout=subprocess.PIPE)
    for line in process.stdout or ():
        print(line.decode(), end="", file=sys.stderr, flush=True)
        if time.monotonic() - start > 60 * minutes:
            break
    else:
        raise SystemExit(f"Training {model} stopped early.")
    process.terminate()
    usage = os.wait4(process.pid, 0)[2]
    spent["minutes"] += (time.monotonic() - start) / 60 * thread_count()
    spent["gigabytes"] = max(spent["gigabytes"], usage.ru_maxrss / 2**20)
    ledger.write_text(json.dumps(spent))
    return spent


def checkpoint(model: str) -> Weights:
    return read_weights(FOLDER / f"{model}.checkpoint", "ulfdmri checkpoint 1")


def rows(models: list[str], minutes: float) -> Iterator[dict[str, object]]:
    for model in models:
        spent, history = train(model, minutes), checkpoint(model).details["history"]
        losses = [row["validation"] for row in history]
        falls = sum(after < before for before, after in pairwise(losses))
        steps = history[-1]["step"]
        thirds = (min(history, key=lambda row: abs(row["step"] - n * steps / 3)) for n in (1, 2))
        yield {
            "Network": f"`{model}`",
            "Core minutes": f"{spent['minutes']:.0f}",
            "Steps": steps,
            "Validation loss, without learning": f"{losses[0]:.4g}",
            "After each third": ", ".join(
                f"{row['validation']:.4g}" for row in (*thirds, history[-1])
            ),
            "Change": f"{losses[-1] / losses[0] - 1:+.1%}",
            "Validations that fell": f"{falls} of {len(losses) - 1}",
            "Peak memory": f"{spent['gigabytes'] * 2**30 / 1e9:.1f} GB",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument("--minutes", type=float, default=60)
    args = parser.parse_args()
    print_table(rows(args.models or list(INTERVALS), args.minutes))

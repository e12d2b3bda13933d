"""A tiny study that Hypothesis drives through runs, refusals, kills and changes of its inputs.

The commands are the real ones, from finding the scans to writing the group's tables. Only the
worker and the group's figures are stand-ins. The worker's one number is the sum of its runs'
brightness, so a table shows which files it was made of.
"""

import io
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from testbed.oblique_phantom import PLAIN, add_scan, phantom
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.errors import ProcessingError
from ulfdmri.outputs import names
from ulfdmri.outputs.record import STEP_FILE, ProcessingRecord
from ulfdmri.pipeline.cli.app import main

#: Each person's series, by what follows the subject in its name.
PEOPLE = {"sub-a": ("_run-1", "_run-2"), "sub-b": ("",), "sub-c": ("",)}
_IMAGE = "_dwi.nii.gz"
CHOICES = st.integers(0, 11)


@cache
def _scan(brightness):
    whole = phantom(directions=6)[0]
    data = whole.data[::3, ::3, ::3]
    return Scan(
        data / data.max() * brightness, whole.affine @ np.diag([3, 3, 3, 1]), whole.gradients
    )


class StandIn:
    """A worker that writes a table and a figure. Its ``fate`` may be a kill or an interruption."""

    fate, is_alive, warnings = "done", True, ()

    def follow(self, config, on_step):
        name, step = config.folder.name, config.folder / "stage/step"
        step.mkdir(parents=True, exist_ok=True)
        total = sum(
            round(nib.load(run.files[0].image).get_fdata().max()) for run in config.plan.runs
        )
        table, figure = names.TRACT_TABLE(), names.FIGURE(desc="map")
        (step / table).write_text(f"tract\themisphere\tvolume_mm3\nFornix\tL\t{total}\n")
        (step / figure).write_text(
            f"{name} {total} {config.plan.settings.random_seed} {self.fate}"
        )
        figures = [{"file": figure, "title": "Map", "caption": "", "rows": "[]"}]
        (step / STEP_FILE).write_text(ProcessingRecord(files=[table], figures=figures).to_json())
        outcome = ProcessingRecord()
        if self.fate == "interrupted":
            raise KeyboardInterrupt
        if self.fate == "killed":
            outcome.fail(ProcessingError("The worker was killed."))
        return [step], outcome

    def stop(self):
        """It has no process to end."""

    close = stop


@dataclass(frozen=True)
class Result:
    """The brightness of each series that a scan was made of, and the scan's files by path."""

    series: dict
    files: dict


class StudyMachine(RuleBasedStateMachine):
    """``dataset`` has each series' brightness. ``results`` are by scan, with the newest last."""

    #: How often each thing happened, in all sequences.
    tally = Counter()

    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        root = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.stack.enter_context(patch("ulfdmri.pipeline.execution.runner.Worker", StandIn))
        self.stack.enter_context(patch("ulfdmri.pipeline.group.level.group_page", lambda *_: ""))
        self.bids, self.out = root / "bids", root / "out"
        self.dataset, self.away, self.results = {}, set(), {}
        self.tally["sequences"] += 1

    def teardown(self):
        self.stack.close()

    @initialize(combine=st.booleans())
    def finished_study(self, combine):
        for subject, series in PEOPLE.items():
            for name in series:
                self._write(subject + name, 1000 + 10 * len(self.dataset))
        self.run(combine, 0, "done", None)

    @rule(
        combine=st.booleans(),
        seed=st.integers(0, 1),
        fate=st.sampled_from(["done", "done", "killed", "interrupted"]),
        only=st.none() | CHOICES,
    )
    def run(self, combine, seed, fate, only):
        subjects = self._subjects() if only is None else [self._pick(self._subjects(), only)]
        with patch.object(StandIn, "fate", fate), suppress(KeyboardInterrupt):
            self._participant(combine, "--random-seed", seed, "--participant-label", *subjects)
        self.tally[f"runs: {fate}"] += 1
        for scan, series in self._scans(combine, subjects).items():
            figure = self.out / scan[:5] / "figures" / names.FIGURE.of(scan, desc="map")
            made = figure.exists() and figure.read_text()
            wanted = f"{scan} {sum(series.values())} {seed} done"
            if self.away & series.keys():
                continue
            assert fate != "done" or made == wanted
            if made == wanted and (fate == "done" or f"{scan}: up to date" in self.said):
                self.results.pop(scan, None)
                self.results[scan] = Result(series, self._files(scan))

    @rule(combine=st.booleans())
    def run_with_a_refused_flag(self, combine):
        before = self._everything()
        assert self._participant(combine, "--microstructure", "dki") == 65
        finished = {name for result in self._current().values() for name in result.series}
        if finished == self.dataset.keys() and not self.away:
            assert self._everything() == before
        self.tally["refused flags"] += 1

    @rule(which=CHOICES, step=st.sampled_from([-1, 1]))
    def change_an_image(self, which, step):
        name = self._pick(self.dataset, which)
        self._write(name, self.dataset[name] + step)
        self.tally["changed inputs"] += 1

    @rule(which=CHOICES)
    def drop_or_fetch_an_image(self, which):
        if (name := self._pick(self.dataset, which)) in self.away:
            self._write(name, self.dataset[name])
        else:
            self._image(name).unlink()
            self._image(name).symlink_to("content-that-is-elsewhere")
            self.away.add(name)
            self.tally["missing inputs"] += 1

    @rule(which=CHOICES, label=st.sampled_from("abcde"))
    def rename_a_person(self, which, label):
        old, new = self._pick(self._subjects(), which), f"sub-{label}"
        if new not in self._subjects():
            for name, brightness in self._remove(old).items():
                self._write(name.replace(old, new), brightness)
            self.tally["renamed people"] += 1

    @rule(which=CHOICES)
    def remove_a_person(self, which):
        if len(self._subjects()) > 1:
            self._remove(self._pick(self._subjects(), which))
            self.tally["removed people"] += 1

    @invariant()
    def no_result_is_lost(self):
        for result in self.results.values():
            assert {path: path.read_bytes() for path in result.files} == result.files

    @invariant()
    def the_group_tables_hold_the_current_people_once(self):
        status, expected = self._command("group"), self._current()
        self.tally["group runs"] += 1
        assert status == (0 if expected else 66)
        if expected:
            tracts, quality, left_out = (
                pd.read_csv(self.out / f"group/{name}.tsv", sep="\t")
                for name in ("tracts", "quality", "left_out")
            )
            totals = [(scan, sum(expected[scan].series.values())) for scan in sorted(expected)]
            assert list(zip(tracts.scan, tracts.volume_mm3, strict=True)) == totals
            assert list(quality.scan) == sorted(expected)
            assert self.results.keys() - expected.keys() <= set(left_out.scan)
            assert set(self._subjects()) <= {name[:5] for name in [*expected, *left_out.scan]}

    def _current(self):
        """The newest results of each series, among those whose inputs are what they were."""
        current, taken = {}, set()
        for scan, result in reversed(self.results.items()):
            series = result.series.items()
            same = all(name in self.away or self.dataset.get(name) == old for name, old in series)
            if same and not taken & result.series.keys():
                current[scan] = result
                taken |= result.series.keys()
        return current

    def _scans(self, combine, subjects):
        scans = {}
        for name, brightness in sorted(self.dataset.items()):
            if name[:5] in subjects:
                scans.setdefault(name[:5] if combine else name, {})[name] = brightness
        return scans

    def _files(self, scan):
        patterns = (f"dwi/{scan}_desc-*", f"figures/{scan}_desc-*")
        return {p: p.read_bytes() for each in patterns for p in (self.out / scan[:5]).glob(each)}

    def _everything(self):
        return {path: path.read_bytes() for path in self.out.rglob("*") if path.is_file()}

    def _participant(self, combine, *flags):
        flags = [*PLAIN[:-2], "--super-resolution", "none", *flags, *["--combine-runs"] * combine]
        return self._command("participant", "--skip-bids-validation", *flags)

    def _command(self, *words):
        with redirect_stdout(said := io.StringIO()), redirect_stderr(said):
            try:
                return main([self.bids, self.out, *words, "--nprocs", 1])
            finally:
                self.said = said.getvalue()

    def _subjects(self):
        return sorted({name[:5] for name in self.dataset})

    def _pick(self, choices, which):
        return sorted(choices)[which % len(choices)]

    def _image(self, name):
        return self.bids / name[:5] / "dwi" / (name + _IMAGE)

    def _write(self, name, brightness):
        self._image(name).unlink(missing_ok=True)
        add_scan(self.bids, name, _scan(brightness))
        self.dataset[name] = brightness
        self.away.discard(name)

    def _remove(self, subject):
        shutil.rmtree(self.bids / subject)
        gone = {name: self.dataset.pop(name) for name in sorted(self.dataset) if subject in name}
        self.away -= gone.keys()
        return gone


def drive(sequences, steps):
    """Run seeded sequences of up to this many steps. Returns the `StudyMachine.tally`."""
    StudyMachine.tally.clear()
    # Shrinking a failure would take many minutes.
    limits = {"max_examples": sequences, "stateful_step_count": steps, "phases": [Phase.generate]}
    run_state_machine_as_test(
        StudyMachine,
        settings=settings(
            derandomize=True,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
            **limits,
        ),
    )
    return StudyMachine.tally

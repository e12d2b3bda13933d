"""What becomes of volumes that disagree with the others, and what the user is told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...dwi.files import SeriesFiles, lengths_contradict_table, read_numbered
from ...dwi.fsl_tables import read_bvals
from ...dwi.gradients import Gradients
from ...dwi.scan import Scan
from ...dwi.weighting import TableOptions
from ...errors import InputError, listed, note, warn
from .blocks import Blocks
from .gains import Gains, changing_gains
from .scales import SCALES_REMEDY, same_range, separate_scales
from .volumes import mislabelled, ruined, uneven

#: With several volumes ruined, and more than this share, a scan is refused. By judgement.
_MOST_RUINED = 0.3
#: A change of gain above this share, if it stays, moves MD by over 3%.
_GRAVE_GAIN = 0.05
_NOISIER = "The maps are noisier without it, so look at them."
_KEPT = "It was kept, as --outliers none asks."


@dataclass(frozen=True, eq=False)
class VolumeLog:
    """A record of the volumes of a series that were left out or repaired.

    ``numbers`` (N,) are the remaining volumes' places in the file ``source``, and the mappings are
    by such numbers. ``left_out`` holds a b-value in s/mm² and a reason, ``misfit`` a share of the
    signal, and ``replaced`` the indices of slices.
    """

    source: Path
    numbers: np.ndarray
    left_out: Mapping[int, tuple[float, str]] = field(default_factory=dict)
    misfit: Mapping[int, float] = field(default_factory=dict)
    replaced: Mapping[int, list[int]] = field(default_factory=dict)
    #: False if a known fault of the whole series sets its volumes apart, so that none is to blame.
    comparable: bool = True
    #: Whether its b0 is derived from an ADC map, and so has no scale or noise of its own.
    derived_b0: bool = False

    def without(
        self,
        reasons: Mapping[int, str],
        gradients: Gradients,
        repair: bool,
        advice: str = _NOISIER,
    ) -> tuple[np.ndarray, "VolumeLog"]:
        """Leave out faulty volumes. Gives a mask (N,) of the volumes kept, and the updated log.

        ``reasons`` holds each fault as a clause, by the volume's index in ``gradients``, and
        ``advice`` ends the warning about it. Raises `InputError` if too few volumes would remain.
        If ``repair`` is false, it only warns, and keeps all.
        """
        reasons = reasons if self.comparable else {}
        kept = ~np.isin(np.arange(len(gradients)), list(reasons))
        named = {
            int(self.numbers[index]): (gradients.bvals[index], why)
            for index, why in reasons.items()
        }
        if not repair:
            for number, (_, why) in named.items():
                warn(f"Volume {number} (counting from 0) harms the maps: {why}. {_KEPT}", "fail")
            return np.ones_like(kept), self
        log = replace(self, numbers=self.numbers[kept], left_out={**self.left_out, **named})
        if named and (lack := _lack(gradients, kept, len(log.left_out))):
            faults = "; ".join(f"volume {n}: {why}" for n, (_, why) in log.left_out.items())
            raise InputError(
                self.source,
                f"without its ruined volumes, {lack} (counting from 0, {faults})",
                "Export or scan the series again",
            )
        for number, (_, why) in named.items():
            warn(f"Volume {number} (counting from 0) was left out, since {why}. {advice}")
        return kept, log


def read_screened(
    parts: Sequence[SeriesFiles], options: TableOptions, repair: bool
) -> tuple[Scan, VolumeLog]:
    """Read a series, undo any change of its receiver gain, and leave out its ruined volumes.

    Gives the scan, and a log of what was left out. Raises `InputError` for volumes that contradict
    their b-values or plainly lie on separate intensity scales. If ``repair`` is false, these
    faults only draw warnings, and the volumes stay as they were read.
    """
    scan, numbers = read_numbered(parts, options)
    log = VolumeLog(parts[0].image, numbers, derived_b0=parts[0].adc_map is not None)
    if lengths_contradict_table(scan, numbers, parts, options):
        return scan, replace(log, comparable=False)
    stored = np.concatenate([*(read_bvals(part.bval) for part in parts), [0]])[numbers]
    if not same_range(scan) and (gains := changing_gains(Blocks.of(scan), scan.gradients, stored)):
        _tell_of_gains(gains, scan.gradients, numbers, repair)
        if not (repair and gains.certain):
            return scan, replace(log, comparable=False)
        scan = scan.with_data(np.divide(scan.data, gains.factors, out=scan.data))
    kept, log = screen_volumes(scan, log, repair)
    return scan if kept.all() else scan.select(kept), log


def _tell_of_gains(gains: Gains, gradients: Gradients, numbers: np.ndarray, repair: bool) -> None:
    b0 = np.flatnonzero(gradients.is_b0)
    dim, bright = b0[gains.factors[b0].argmin()], b0[gains.factors[b0].argmax()]
    change = gains.factors[bright] / gains.factors[dim] - 1
    found = (
        f"The gain changes along the series: counting from 0, the b0 at volume {numbers[bright]} "
        f"is {change:.1%} brighter than that at volume {numbers[dim]}."
    )
    severity = "fail" if change > _GRAVE_GAIN else "check"
    if not gains.certain:
        warn(
            f"{found} Nothing shows which has the gain of the weighted volumes, so none was "
            "scaled, and the diffusivity is wrong. Remove the b0 that was scanned apart.",
            severity,
        )
    elif repair and change > _GRAVE_GAIN and np.ptp(b0) < len(b0):
        warn(
            f"{found} The weighted volumes were taken to have the gain of the b0 beside them, "
            "which nothing confirms. If that b0 was scanned apart from them, remove it."
        )
    elif repair:
        note(f"{found} Each volume was scaled to the gain of the first b0.")
    else:
        warn(f"{found} That was kept, as --outliers none asks, and biases every map.", severity)


def screen_volumes(scan: Scan, log: VolumeLog, repair: bool) -> tuple[np.ndarray, VolumeLog]:
    """Find the ruined volumes of an unaligned scan, and record them in its log.

    Gives a mask (N,) of the volumes to keep, and the updated log. Raises `InputError` for volumes
    that contradict their b-values or plainly lie on separate intensity scales. If ``repair`` is
    false, it only warns of such faults, and keeps all volumes.
    """
    blocks = Blocks.of(scan)
    source = log.source
    numbers = log.numbers
    if not np.ptp(blocks.images, axis=-1).any():
        raise InputError(source, "all of its volumes are the same image", "Export the scan again")
    evidence, certain = (None, False) if log.derived_b0 else separate_scales(scan, blocks)
    if evidence:
        cause = (
            f"its volumes {'are' if certain else 'seem to be'} on separate intensity scales, "
            f"which makes every diffusivity wrong: {evidence}"
        )
        _object(InputError(source, cause, SCALES_REMEDY), refuse=repair and certain)
        return np.ones(len(numbers), bool), replace(log, comparable=False)
    if found := mislabelled(blocks, scan.gradients):
        faults = [
            f"volume {numbers[index]} is labelled b={scan.gradients.bvals[index]:g} but looks "
            f"like the volumes at b={b_value}"
            for index, b_value in sorted(found.items())
        ]
        remedy = "Correct the .bval and .bvec files, or remove the volume from all three"
        _object(InputError(source, f"counting from 0, {listed(faults, 5)}", remedy), repair)
    table = scan.gradients
    faults_by_volume = ruined(blocks, table)
    for index, why in uneven(blocks, table).items():
        if table.determines_tensor or table.is_b0[index]:
            faults_by_volume.setdefault(index, why)
        elif index not in faults_by_volume:
            warn(
                f"Volume {numbers[index]} (counting from 0) was kept, though {why}. With so few "
                "directions that cannot be told from anisotropy. In a head it is a fault, and "
                "makes the ADC wrong: export or scan the series again.",
                "fail",
            )
    return log.without(faults_by_volume, table, repair)


def _object(error: InputError, refuse: bool) -> None:
    if refuse:
        raise InputError(error.source, error.cause, f"{error.remedy}. --outliers none only warns")
    warn(f"{Path(error.source).name}: {error.cause}. {error.remedy}.", "fail")


def _lack(gradients: Gradients, kept: np.ndarray, lost: int) -> str | None:
    if not gradients[kept].is_b0.any():
        return "no b0 remains"
    if gradients.determines_tensor and not gradients[kept].determines_tensor:
        return "too few directions remain for a tensor"
    if len(gradients[kept].shells) < len(gradients.shells):
        return "a whole shell is gone"
    if not gradients.determines_tensor and gradients[kept].direction_count < min(
        gradients.direction_count, 3
    ):
        return "the ADC would depend on the fibres' direction"
    share = lost / (lost + kept.sum())
    return f"{share:.0%} of the scan is gone" if lost > 1 and share > _MOST_RUINED else None

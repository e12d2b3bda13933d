"""The 64 mT test: a real 3 T head, scanned anew in simulation and scored against itself.

Other benchmarks import `simulate` and `score`. As a command it prints the baselines.
MRtrix3 makes the truth's denoising and mask, so that neither depends on the code under test.
With ``long_tr`` the head keeps its 3 T contrast, and the scanner has a Gaussian point spread.
"""

import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import print_table, real_scan
from testbed.disease import with_fa_scaled
from ulfdmri.algorithms.bias.local_priors import LocalPriors
from ulfdmri.algorithms.dwi.files import SeriesFiles, read_scan
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_image, read_mask
from ulfdmri.algorithms.dwi.sampling import sample
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import IDENTITY, Tensor, fit_tensor
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.preprocess.flattening import flatten
from ulfdmri.algorithms.preprocess.motion.correction import affine
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.effects import TYPICAL, Effects
from ulfdmri.algorithms.simulate.heads import TensorHead, brain_centre, deep_ball
from ulfdmri.algorithms.simulate.low_field import low_field_real_brain, whole_head
from ulfdmri.algorithms.simulate.protocols import ulf_gradients
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import Simulation, acquire

SUBJECT = "sub-trio2mm"
SEEDS = (0, 1, 2)
DISEASES = ("lesion", "md", "hemisphere", "fa")
CACHE = Path(__file__).parent / "cache"
LONG_TR_EFFECTS = Effects(direction_gain=0.15, common_gain=0.15)


@dataclass(frozen=True)
class Score:
    """V1 error in degrees over white matter; FA and MD errors over tissue; shares as fractions."""

    v1: float
    fa_mae: float
    fa_r: float
    md_mae: float
    wm_md: float
    wm_fa: float

    @classmethod
    def mean(cls, scores: Iterable["Score"]) -> "Score":
        return cls(*np.mean([astuple(score) for score in scores], axis=0))

    def columns(self) -> dict[str, str]:
        return {
            "V1 error": f"{self.v1:.1f}°",
            "FA MAE": f"{self.fa_mae:.3f}",
            "FA r": f"{self.fa_r:.2f}",
            "MD MAE": f"{self.md_mae:.1%}",
            "WM MD": f"{self.wm_md:+.0%}",
            "WM FA": f"{self.wm_fa:+.0%}",
        }


@cache
def truth(disease: str | None = None, subject: str = SUBJECT, long_tr: bool = False) -> TensorHead:
    """The tensors that a perfect scanner would measure, healthy or with one of `DISEASES`."""
    if disease is None:
        return _healthy(subject, long_tr)
    head, region = truth(None, subject, long_tr), affected(disease, subject, long_tr)
    if disease == "lesion":
        return head.with_lesion(region)
    return with_fa_scaled(head, region, 0.9) if disease == "fa" else head.altered(region, md=1.2)


@cache
def affected(disease: str, subject: str = SUBJECT, long_tr: bool = False) -> np.ndarray:
    """Where a disease acts, as a mask on the truth's grid."""
    head = truth(None, subject, long_tr)
    x = head.grid.points()[..., 0]
    return {
        "lesion": deep_ball(head),
        "md": head.mask,
        "hemisphere": head.mask & (x < x[head.mask].mean()),
        "fa": head.white_matter,
    }[disease]


@dataclass(frozen=True, eq=False)
class _IsotropicHead(TensorHead):
    healthy: TensorHead

    @property
    def white_matter(self) -> np.ndarray:
        return self.healthy.white_matter


def isotropic_brain() -> TensorHead:
    """The truth with no anisotropy at all. Its SNR is still that of what was white matter."""
    head = truth()
    return _IsotropicHead(head.altered(head.mask, anisotropy=0).tensor, head.grid, head.mask, head)


def simulate(
    seed: int,
    *,
    bias: bool = True,
    motion: bool = False,
    distortion: bool = False,
    directions: int = 9,
    disease: str | None = None,
    subject: str = SUBJECT,
    long_tr: bool = False,
    brain: TensorHead | None = None,
    **changes: Any,
) -> Simulation:
    """One scan of the test, with a scalp and a magnet of its seed.

    ``changes`` set any field of `Effects`, such as ``snr=8``. A ``brain`` replaces the truth's.
    """
    effects = replace(
        LONG_TR_EFFECTS if long_tr else replace(TYPICAL, magnet=seed),
        direction_gain=0.15 * bias,
        common_gain=0.15 * bias,
        motion=1.5 * motion,
        distortion=2.0 * distortion,
    )
    brain = brain or truth(disease, subject, long_tr)
    head = brain if long_tr else whole_head(brain, low_field_contrast(), seed)
    return acquire(head, replace(effects, **changes), seed, ulf_gradients(directions))


def tissue_tensors(
    scan: Scan, order: int = 1, subject: str = SUBJECT, long_tr: bool = False
) -> Tensor:
    """Least-squares tensors (V,) of a scan on any grid, at the healthy truth's tissue voxels.

    ``order`` is 1 for trilinear and 3 for cubic interpolation. A region's voxels among these are
    ``region[truth().tissue]``.
    """
    head = truth(None, subject, long_tr)
    signal = sample(scan.data, scan.grid, head.grid.points()[head.tissue], order)
    column = Scan(signal[:, None, None], np.eye(4), scan.gradients)
    fit = fit_tensor(column, np.ones(column.grid.shape, bool), reweightings=0)
    return Tensor(fit.diffusivity[:, 0, 0], fit.s0[:, 0, 0])


def score(
    scan: Scan,
    order: int = 1,
    disease: str | None = None,
    subject: str = SUBJECT,
    long_tr: bool = False,
) -> Score:
    """Compare a scan on any grid with the truth. Use ``order=3`` for a fine grid."""
    return score_of(tissue_tensors(scan, order, subject, long_tr), disease, subject, long_tr)


def atlas_alone(
    scan: Scan, template: TemplateTransform, subject: str = SUBJECT, long_tr: bool = False
) -> Tensor:
    """The null, as `tissue_tensors`: the registered atlas's FA and V1, with one MD throughout.

    That MD is the scan's median in tissue.
    """
    head, atlas = truth(None, subject, long_tr), load_atlas()
    points = head.grid.points()[head.tissue]
    axes = LocalPriors.at(points, atlas, template).direction
    fa = sample(atlas.fa, atlas.grid, template.to_template(points))[:, None].clip(1e-3)
    dyads = (axes[:, :, None] * axes[:, None])[:, *np.triu_indices(3)]
    shape = IDENTITY + fa / np.sqrt(3 - 2 * fa**2) * (3 * dyads - IDENTITY)
    md = np.median(tissue_tensors(scan, 1, subject, long_tr).md)
    return Tensor(md * shape, np.ones(len(points)))


def beyond_atlas(fit: Tensor, atlas: Tensor) -> float:
    """The correlation of FA with the truth's, once the atlas's is regressed out of both."""
    known = np.column_stack([atlas.fa, np.ones(len(atlas.fa))])
    both = np.column_stack([fit.fa, truth().tensor.fa[truth().tissue]])
    left = both - known @ np.linalg.lstsq(known, both)[0]
    return float(np.corrcoef(left.T)[0, 1]) if fit is not atlas else 0.0


def score_of(
    fit: Tensor, disease: str | None = None, subject: str = SUBJECT, long_tr: bool = False
) -> Score:
    """As `score`, for the tensors (V,) at the healthy truth's tissue voxels."""
    healthy, true = truth(None, subject, long_tr), truth(disease, subject, long_tr).tensor
    tissue = healthy.tissue
    white = healthy.white_matter[tissue]
    fa, md = true.fa[tissue], true.md[tissue]
    return Score(
        v1=axis_angle(fit.v1, true.v1[tissue])[white].mean(),
        fa_mae=np.abs(fit.fa - fa).mean(),
        fa_r=np.corrcoef(fit.fa, fa)[0, 1],
        md_mae=np.abs(fit.md - md).mean() / md.mean(),
        wm_md=fit.md[white].mean() / md[white].mean() - 1,
        wm_fa=fit.fa[white].mean() / fa[white].mean() - 1,
    )


def high_field_head(subject: str, realign: bool = True) -> TensorHead:
    """The tensors of a real scan, denoised, in its own contrast."""
    path = CACHE / f"{subject}_{'realigned' if realign else 'truth'}.npz"
    if not path.exists():
        head = _fit_denoised(SeriesFiles.beside(real_scan(subject)), realign)
        CACHE.mkdir(exist_ok=True)
        np.savez(path, **vars(head.tensor), affine=head.grid.affine, mask=head.mask)
    with np.load(path) as saved:
        grid = Grid(saved["mask"].shape, saved["affine"])
        return TensorHead(Tensor(saved["diffusivity"], saved["s0"]), grid, saved["mask"])


def _healthy(subject: str, long_tr: bool) -> TensorHead:
    head = high_field_head(subject, realign=not long_tr)
    if long_tr:
        return head
    at_isocentre = replace(head, grid=head.grid.shifted(-brain_centre(head)))
    return low_field_real_brain(at_isocentre, low_field_contrast())


def _fit_denoised(files: SeriesFiles, realign: bool) -> TensorHead:
    scan = read_scan(files.image)
    options = ["-quiet", "-nthreads", str(thread_count())]
    with tempfile.TemporaryDirectory() as folder:
        denoised, masked = Path(folder, "denoised.nii"), Path(folder, "mask.nii")
        table = ["-fslgrad", str(files.bvec), str(files.bval)]
        subprocess.run(["dwidenoise", files.image, denoised, *options], check=True)
        subprocess.run(["dwi2mask", denoised, masked, *table, *options], check=True)
        scan, mask = scan.with_data(read_image(denoised)[0].clip(0)), read_mask(masked, scan.grid)
    return TensorHead.from_scan(affine(scan, mask).apply(scan) if realign else scan, mask)


def _baselines() -> Iterator[dict[str, str]]:
    for bias in (True, False):
        scans = [simulate(seed, bias=bias) for seed in SEEDS]
        raw, flat = [s.scan for s in scans], [flatten(s.scan, s.mask) for s in scans]
        methods = {"Trilinear": (raw, 1), "Flattening, trilinear": (flat, 1), "Cubic": (raw, 3)}
        for method, (results, order) in methods.items():
            mean = Score.mean(score(result, order) for result in results)
            yield {"Input": "Biased" if bias else "No bias", "Method": method, **mean.columns()}


if __name__ == "__main__":
    print_table(_baselines())

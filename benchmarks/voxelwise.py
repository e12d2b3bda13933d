"""``--voxelwise`` on simulated maps: its false positives, and a whole run beside nilearn."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.app_speed import APP
from benchmarks.common import print_table
from benchmarks.costs import Cost
from testbed.cohort import simulate_cohort
from testbed.voxel_study import CENTRE, RADIUS, null_maps, write_voxel_study
from ulfdmri.algorithms.dwi.grids import Grid, bounding_box
from ulfdmri.algorithms.numerics.threads import thread_count
from ulfdmri.algorithms.registration.atlas import WHITE, load_atlas
from ulfdmri.algorithms.statistics.enhancement import Enhancement
from ulfdmri.algorithms.statistics.mixed import People
from ulfdmri.algorithms.statistics.permutation import node_tests

Rows = Iterator[dict[str, str]]
PATIENT_SHARES = (0.25, 0.5, 0.75)


def design_of(people: pd.DataFrame, sites: bool = True) -> pd.DataFrame:
    columns = {"patient": people.group == "patient", "intercept": 1, "age": people.age}
    offsets = pd.get_dummies(people.site, drop_first=True) if sites else None
    return pd.concat([pd.DataFrame(columns), offsets], axis=1).astype(float)


def null(studies: int = 600) -> Rows:
    """One hemisphere's white matter at 3 mm, and 200 permutations."""
    atlas = load_atlas()
    white = (atlas.tissues[..., WHITE] > 0.5) & (atlas.grid.points()[..., 0] < 0)
    white, found, naive = white[bounding_box(white)], [], []
    enhance = Enhancement(white)
    for seed in range(studies):
        people = simulate_cohort((24, 12, 8), seed, patient_shares=PATIENT_SHARES).participants
        rng = np.random.default_rng([seed, 1])
        values = null_maps(people, white.shape, rng)[:, white].astype(float)
        for results, sites in ((found, True), (naive, False))[: 1 + (seed < 50)]:
            design, blocks = design_of(people, sites).to_numpy(), pd.factorize(people.site)[0]
            each = People.of(people.index.to_numpy(str))
            p = node_tests(design, values, each, blocks * sites, [0], 200, rng, enhance).p
            results.append(p.min() < 0.05)
    for label, own in (
        ("The first 200", found[:200]),
        (f"All {studies}", found),
        ("The first 50, without the site", naive),
    ):
        yield {"Null studies": label, "With any voxel found": f"{np.mean(own):.1%}"}


def whole() -> Rows:
    from nilearn.glm.second_level import SecondLevelModel

    cohort = simulate_cohort((50, 30, 20), patient_shares=PATIENT_SHARES)
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        maps = write_voxel_study(root / "study", cohort, loss=0.02)
        (root / "bids").mkdir()
        (root / "study/participants.tsv").rename(root / "bids/participants.tsv")
        flags = ["--site-column", "site", "--model", "group + age", "--voxelwise", "fa"]
        cost = Cost.of([*APP, "bids", "study", "group", *flags, "--nprocs", thread_count()], root)
        t, p = (
            nib.load(next(root.glob(f"study/group/voxelwise/*Patient_stat-{name}_*.nii.gz")))
            for name in "tp"
        )
        affine, ours, found = t.affine, t.get_fdata(), p.get_fdata() < 0.05
    tested = ours != 0
    model = SecondLevelModel(mask_img=nib.Nifti1Image(tested.astype("u1"), affine))
    model.fit(
        [nib.Nifti1Image(m, affine) for m in maps], design_matrix=design_of(cohort.participants)
    )
    theirs = model.compute_contrast("patient", output_type="stat").get_fdata()
    distance = np.linalg.norm(Grid(ours.shape, affine).points() - CENTRE, axis=-1)
    yield {
        "Voxels": f"{tested.sum():,}",
        "Cores": str(thread_count()),
        **cost.cells(),
        "Largest difference from nilearn's t": f"{np.abs(ours - theirs)[tested].max():.1g}",
        "Planted voxels found": f"{found[tested & (distance < RADIUS)].mean():.0%}",
        "Found over 6 mm from them": str(np.sum(found & (distance > RADIUS + 6))),
    }


TABLES = {table.__name__: table for table in (null, whole)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print_table(TABLES[name]())

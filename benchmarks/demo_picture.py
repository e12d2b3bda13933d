"""The README's picture: python -m benchmarks.demo_picture [DEMO_DIR [OUT.png]]"""

import sys
from pathlib import Path

from benchmarks.ulf_test import CACHE
from ulfdmri import fit_tensor, read_scan, run_tool
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.dwi.sampling import resample_mask
from ulfdmri.reports.slices import colour_fa, mosaic

SERIES = {
    "Simulated 64 mT scan": "bids/sub-01/dwi/sub-01",
    "Motion and bias corrected": "derivatives/sub-01/dwi/sub-01_desc-preproc",
    "Super-resolved": "derivatives/sub-01/dwi/sub-01_res-sr_desc-preproc",
    "Truth": "bids/derivatives/truth/sub-01/dwi/sub-01_desc-preproc",
}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else CACHE / "demo"
    if not sys.argv[1:] and run_tool(["demo", folder]):
        raise SystemExit("The demo failed.")
    brain, grid = read_image(folder / "derivatives/sub-01/dwi/sub-01_desc-brain_mask.nii.gz")
    rows = []
    for label, prefix in SERIES.items():
        scan = read_scan(folder / f"{prefix}_dwi.nii.gz")
        tensor = fit_tensor(scan, resample_mask(brain, grid, scan.grid))
        rows.append(colour_fa(label, tensor, scan.grid))
    mosaic(rows, brain > 0, grid).savefig(sys.argv[2] if sys.argv[2:] else CACHE / "demo.png")

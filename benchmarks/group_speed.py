"""The group level on the tables of 1,000 subjects, with every analysis switched on."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import peak_gigabytes, print_table, timed
from testbed.cohort import simulate_cohort, write_outputs

_APP = "from ulfdmri.pipeline.cli.app import main; raise SystemExit(main())"
_FLAGS = "--site-column site --group-column group --keep age --harmonise combat"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        cohort, root = simulate_cohort([200] * 5), Path(folder)
        write_outputs(root / "out", cohort, cohort.observed)
        write_outputs(root / "3T", cohort, cohort.true)
        words = [root / "3T", root / "out", "group", "--reference", root / "3T", *_FLAGS.split()]
        command = [sys.executable, "-c", _APP, *words]
        _, seconds = timed(subprocess.run, command, check=True, stdout=sys.stderr)
        row = {
            "Subjects": len(cohort.participants),
            "Wall time": f"{seconds:.0f} s",
            "Processor time": f"{sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]):.0f} s",
            "Peak memory": f"{peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB",
            "group.html": f"{(root / 'out' / 'group.html').stat().st_size / 1e6:.1f} MB",
        }
        print_table([row])

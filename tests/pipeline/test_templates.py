"""Templates are found in TemplateFlow's real catalogue. A stand-in takes the download's place."""

import re
import shlex
import subprocess
import sys

import pytest

from ulfdmri.algorithms.errors import InputError
from ulfdmri.pipeline.bids.templates import find_output_space, find_tissue_maps

FETCH = """
import shlex, sys
from templateflow import cli, client
client._s3_get = lambda config, path: path.write_text("fetched")
for command in sys.argv[1:]:
    cli.main(shlex.split(command)[1:], standalone_mode=False)
"""
#: Each request, and the ends of the names of its T1w image and of its mask.
SPACES = {
    "MNI152NLin2009cAsym": ("_res-02_T1w", None),
    "MNI152NLin2009cSym": ("_res-1_T1w", None),
    "MNI152NLin6Asym:res-3": ("_res-03_T1w", "_res-02_desc-brain_mask"),
    "MNI305": ("MNI305_T1w", "MNI305_desc-brain_mask"),
    "MNIInfant:cohort-10:res-1": ("_cohort-10_res-1_T1w", "_cohort-10_res-1_desc-brain_mask"),
    "UNCInfant:cohort-2": ("_cohort-2_T1w", "_cohort-2_label-brain_mask"),
}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "off")
    return tmp_path / "home"


def printed_commands(find, specification):
    with pytest.raises(InputError, match="has no fetched file") as refusal:
        find(specification)
    return re.search("`(.*)`", str(refusal.value))[1].split(" && ")


def test_the_printed_commands_fetch_all_that_is_needed(home):
    commands = [each for name in SPACES for each in printed_commands(find_output_space, name)]
    commands += printed_commands(find_tissue_maps, "MNIPediatricAsym:cohort-2")
    assert not home.exists() and all(shlex.split(each)[0] == "templateflow" for each in commands)
    subprocess.run([sys.executable, "-c", FETCH, *commands], check=True, capture_output=True)
    for name, (image, mask) in SPACES.items():
        space = find_output_space(name)
        assert space.image.name.endswith(f"{image}.nii.gz")
        assert space.mask.name.endswith(f"{mask}.nii.gz") if mask else space.mask is None
    assert find_output_space("UNCInfant:cohort-2").label == "UNCInfant+2"
    assert [path.name for path in find_tissue_maps("MNIPediatricAsym:cohort-2")] == [
        f"tpl-MNIPediatricAsym_cohort-2_res-1_label-{tissue}_probseg.nii.gz"
        for tissue in ("WM", "GM")
    ]


def test_a_cohort_is_never_taken_in_silence(home):
    folder = home / "tpl-MNIInfant/cohort-3"
    folder.mkdir(parents=True)
    for name in ("T1w", "desc-brain_mask"):
        (folder / f"tpl-MNIInfant_cohort-3_res-2_{name}.nii.gz").write_text("fetched")
    assert find_output_space("MNIInfant:cohort-3").image.parent == folder
    with pytest.raises(InputError, match="MNIInfant needs a cohort.*cohort-1 or .*cohort-11"):
        find_output_space("MNIInfant")


@pytest.mark.parametrize(
    ("specification", "message"),
    [
        ("MNI305:res-2", r"no such resolution\. Choose MNI305\b(?!:)"),
        ("MNI305:cohort-2", r"no such cohort\. Choose MNI305\b(?!:)"),
        ("UNCInfant:cohort-7", "no such cohort.*UNCInfant:cohort-3"),
        ("SUIT", "lacks its T1w and brain mask"),
        ("mni305", "none of that name"),
        ("MNI305:age-2", "names no template"),
    ],
)
def test_what_cannot_be_fetched_is_refused_with_the_cause(specification, message):
    with pytest.raises(InputError, match=message):
        find_output_space(specification)

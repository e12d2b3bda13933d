"""The flags of ``ulfdmri``. Those that decide results are named as the fields of `Settings`."""

import argparse
import re
from pathlib import Path
from typing import Any

from ...algorithms.learning.devices import DEVICES
from ...algorithms.microstructure.methods import MICROSTRUCTURE
from ...algorithms.preprocess.susceptibility.methods import SUSCEPTIBILITY
from ...algorithms.tracts.methods import FORMATS, MOST_STREAMLINES, TRACKERS
from ...workflows.plan import FAMILIES
from ...workflows.settings import STAGES, Settings
from .arguments import (
    Parser,
    add_fod_options,
    add_seed_and_cores,
    add_table_options,
    gigabytes,
    number,
)
from .group_flags import add_group_flags

_PEER_SPELLINGS = {"denoise": ["--denoise-method"], "unring": ["--unringing-method"]}
_METHOD_HELP = {
    "denoise": "remove thermal noise with this method",
    "unring": "remove Gibbs ringing with this method",
    "motion_correction": "align the volumes with this kind of transform",
    "outliers": "replace slices that lost signal and leave out ruined volumes; none only warns",
    "bias_correction": "estimate the bias field with this method, and divide it out",
    "fod_model": "estimate fibre orientation distributions with this model",
    "super_resolution": "move the series to a finer grid with this method",
    "angular_upsampling": "predict further directions for the FODs with this method",
}
_DEFAULT = " (default: %(default)s)"


def build_parser() -> Parser:
    """The parser of ``ulfdmri``, with the defaults of `Settings`."""
    parser = Parser(
        prog="ulfdmri",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Diffusion MRI from 64 mT to 3 T: from a BIDS dataset to tensors, FODs, "
        "tracts and a report.",
    )
    parser.add_argument(
        "bids_dir",
        type=Path,
        metavar="BIDS_DIR",
        help="read the scans from this BIDS dataset, which is never changed",
    )
    parser.add_argument(
        "output_dir",
        type=Path,
        metavar="OUTPUT_DIR",
        help="write the derivatives and reports into this folder",
    )
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="process each scan, or sum up the processed ones",
    )
    parser.add_version()
    _add_selection(parser.add_argument_group("which scans"))
    _add_running(parser.add_argument_group("running"))
    _add_methods(parser.add_argument_group("methods", "auto decides for each scan, and says why"))
    _add_method_options(parser.add_argument_group("options of the methods"))
    _add_tracts(parser.add_argument_group("tracts and evaluation"))
    add_group_flags(parser.add_argument_group("group level"))
    parser.set_defaults(**vars(Settings()))
    return parser


def absolute_path(text: str) -> Path:
    """An argument type that makes a path absolute, so that it holds in a step's folder too."""
    return Path(text).absolute()


def _space(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]+(:(res|cohort)-\d+)*", text):
        raise argparse.ArgumentTypeError(
            f"{text} is not like MNI152NLin2009cAsym or MNIInfant:cohort-3:res-2"
        )
    return text


def _add_selection(group: Any) -> None:
    labels = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    group.add_argument(
        "--participant-label",
        **labels,
        help="process only these subjects, with or without sub- (default: all)",
    )
    group.add_argument(
        "--session-label",
        "--session-id",
        **labels,
        help="process only these sessions, with or without ses- (default: all)",
    )
    group.add_argument(
        "--bids-filter-file",
        type=absolute_path,
        metavar="FILE",
        help='select scans by the PyBIDS entities under "dwi" in this JSON file',
    )
    group.add_argument(
        "--skip-bids-validation",
        action="store_true",
        help="do not read every image before processing starts",
    )


def _add_running(group: Any) -> None:
    add_seed_and_cores(group)
    group.add_argument(
        "--omp-nthreads",
        type=number(int, 1),
        metavar="N",
        help="give each scan this many threads (default: an even share of the cores)",
    )
    group.add_argument(
        "--mem",
        "--mem-mb",
        type=gigabytes,
        metavar="SIZE",
        help="run only as many scans at once as fit in this memory, such as 16G; a bare number"
        " is MB (default: what the job was granted)",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=absolute_path,
        metavar="DIR",
        help="keep intermediate files here, so that a changed setting repeats only its own steps "
        "(default: OUTPUT_DIR/.work, emptied as scans finish)",
    )
    group.add_argument(
        "--clean-workdir",
        action="store_true",
        help="delete the intermediate files of scans that finish",
    )
    group.add_argument(
        "--use-plugin",
        "--nipype-plugin-file",
        type=absolute_path,
        metavar="FILE",
        help="run each scan's steps with the Nipype plugin and plugin_args of this YAML or "
        "JSON file",
    )
    group.add_argument(
        "--device",
        choices=DEVICES,
        help="run PyTorch on this device; auto takes CUDA if a GPU works (default: %(default)s)",
    )
    group.add_argument(
        "--stop-after",
        choices=STAGES,
        metavar="STAGE",
        help=f"stop after this stage, one of {', '.join(STAGES)}" + _DEFAULT,
    )
    group.add_argument("--dry-run", action="store_true", help="print the plan, and write nothing")
    group.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="show each step; given twice, show Nipype's log too",
    )
    group.add_argument(
        "--notrack",
        action="store_true",
        help="do nothing, as no usage data is ever sent; accepted because other BIDS Apps have it",
    )


def _add_methods(group: Any) -> None:
    group.add_argument(
        "--field-strength",
        choices=["auto", "ulf", "high"],
        help="treat the scans as ultra-low-field or high-field when choosing methods; auto "
        "reads the sidecar",
    )
    for setting, (_, family) in FAMILIES.items():
        flags = [f"--{setting.replace('_', '-')}", *_PEER_SPELLINGS.get(setting, [])]
        group.add_argument(
            *flags, choices=["auto", *family.methods, "none"], help=_METHOD_HELP[setting]
        )
    group.add_argument(
        "--susceptibility",
        choices=["auto", *SUSCEPTIBILITY, "none"],
        help="undo echo-planar distortion from an opposite phase encoding, a field map, or "
        "the session's T1w or T2w",
    )


def _add_method_options(group: Any) -> None:
    add_table_options(group)
    group.add_argument(
        "--preprocessed",
        action="store_true",
        help="take the series as corrected already, so that no step changes them on the acquired "
        "grid unless its flag asks",
    )
    group.add_argument(
        "--brain-masks",
        type=absolute_path,
        metavar="DIR",
        help="use each scan's <scan>_desc-brain_mask.nii.gz from this folder in every step",
    )
    group.add_argument(
        "--combine-runs",
        action="store_true",
        help="make one scan of a session's runs and phase encodings",
    )
    group.add_argument(
        "--repair-gradients",
        action="store_true",
        help="undo a flip or swap of gradient axes where one is clearly found",
    )
    group.add_argument(
        "--calibration",
        nargs="+",
        type=absolute_path,
        metavar="FILE",
        help="remove each scanner's faults with its file from ulfdmri-tool calibrate or "
        "self-calibrate, matched by the DeviceSerialNumber",
    )
    group.add_argument(
        "--atlas",
        type=absolute_path,
        metavar="FILE",
        help="use this atlas from ulfdmri-tool build-atlas for registration, Beta-DSW and the "
        "tracts' population maps (default: the shipped one)",
    )
    add_fod_options(group)
    for model in ("shd", "diffsr", "pccnn"):
        group.add_argument(
            f"--{model}-weights",
            type=absolute_path,
            metavar="FILE",
            help=f"replace the shipped weights with these from ulfdmri-tool train {model}",
        )
    group.add_argument(
        "--upsampling-table",
        nargs=2,
        type=absolute_path,
        metavar=("BVAL", "BVEC"),
        help="make angular upsampling predict this gradient table (default: 60 even directions"
        " on each shell)",
    )
    group.add_argument(
        "--output-resolution",
        type=number(float, 0.5, 5),
        metavar="MM",
        help="super-resolve to voxels of this size (default: %(default)s)",
    )


def _add_tracts(group: Any) -> None:
    group.add_argument(
        "--tracking",
        choices=list(TRACKERS),
        help="follow the FODs with this tracking algorithm (default: %(default)s)",
    )
    group.add_argument(
        "--streamlines",
        type=number(int, 1, MOST_STREAMLINES),
        metavar="N",
        help="put this many streamlines in the whole-brain tractogram, up to 100 million "
        "(default: 20000, or as many as a parcellation's matrices need)",
    )
    group.add_argument(
        "--bundles",
        type=absolute_path,
        metavar="PATH",
        help="track your own bundles, from a TOML file, or a mask or folder of masks in MNI space",
    )
    group.add_argument(
        "--parcellation",
        nargs="+",
        metavar="ATLAS",
        help="measure the regions of these label images in MNI152 space, and their connectomes; "
        "each is a NIfTI file with a .tsv of index and name beside it, or a TemplateFlow atlas",
    )
    group.add_argument(
        "--no-connectomes",
        dest="connectomes",
        action="store_false",
        help="measure the parcellations' regions, and write no connectome of them",
    )
    group.add_argument(
        "--lesion-masks",
        type=absolute_path,
        metavar="DIR",
        help="measure each scan's <scan>_label-lesion_mask.nii.gz from this folder, and leave it "
        "out of registration and bias correction",
    )
    group.add_argument(
        "--find-lesions",
        action="store_true",
        help="mark restricted diffusion in each scan that has no mask in --lesion-masks, and "
        "treat it as such a mask; this is no diagnosis",
    )
    group.add_argument(
        "--microstructure",
        nargs="+",
        choices=list(MICROSTRUCTURE),
        help="also fit these models, each of which needs two shells or more",
    )
    group.add_argument(
        "--reference",
        type=absolute_path,
        metavar="DERIVATIVES_DIR",
        help="compare each scan with its subject's in another ulfdmri output",
    )
    group.add_argument(
        "--output-spaces",
        nargs="+",
        type=_space,
        metavar="TEMPLATE",
        help="also write the scalar maps in the session's T1w or T2w, or in TemplateFlow "
        "templates such as MNI152NLin2009cAsym:res-2",
    )
    group.add_argument(
        "--tractogram-format",
        choices=list(FORMATS),
        help="write streamlines in this file format (default: %(default)s)",
    )

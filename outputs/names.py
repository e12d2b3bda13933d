"""The one table of output names, for writers and readers alike. docs/outputs.md describes them.

A scan's files are named ``<scan>_<name>``. Every name here is promised to users.
"""

from pathlib import Path

from .identity import ScanId

#: As in the BIDS schema, and in its drafts for diffusion models, tractograms and transforms.
_ENTITY_ORDER = (
    *("from", "to", "mode", "hemi", "space", "seg", "meas", "tract", "track"),
    *("model", "param", "term", "stat", "res", "label", "desc"),
)


class Name:
    """The naming pattern of one kind of output file, such as the brain mask.

    It holds the BIDS ``suffix`` with any extension, and the ``entities`` that the file always has.
    """

    def __init__(self, suffix: str, **entities: str) -> None:
        self.suffix, self.entities = suffix, entities

    def __call__(self, **more: str | None) -> str:
        """The file's name without the scan's prefix, such as ``res-sr_desc-brain_mask.nii.gz``.

        ``more`` adds BIDS entities. An empty one is left out.
        """
        entities = {**self.entities, **more}
        keys = sorted(entities, key=_ENTITY_ORDER.index)
        return "_".join(
            [*(f"{key}-{entities[key]}" for key in keys if entities[key]), self.suffix]
        )

    def of(self, scan: str, **more: str | None) -> str:
        """The whole name of a scan's file, such as ``sub-01_desc-brain_mask.nii.gz``.

        ``more`` adds BIDS entities. With ``*`` for any part, the name is a glob pattern.
        """
        return f"{scan}_{self(**more)}"

    def scan_of(self, path: Path) -> str:
        """The name of the scan that a file of this kind belongs to."""
        return path.name.removesuffix(f"_{self()}")


def res(fine: bool) -> str | None:
    """The ``res`` entity of a file's name: ``sr`` on the fine grid, and None on the acquired."""
    return "sr" if fine else None


def between(source: str, target: str) -> dict[str, str]:
    """The ``from`` and ``to`` entities in the name of a transform between two spaces."""
    return {"from": source, "to": target}


# In <subject>/[<session>/]dwi/
SERIES = Name("dwi.nii.gz", desc="preproc")
UPSAMPLED_SERIES = Name("dwi.nii.gz", desc="upsampled")
MASK = Name("mask.nii.gz", desc="brain")
LESION_MASK = Name("mask.nii.gz", label="lesion")
LESION_TABLE = Name("stats.tsv", desc="lesions")
BIAS_FIELD = Name("dwimap.nii.gz", desc="bias")
FIELD_MAP = Name("fieldmap.nii.gz", desc="susceptibility")
DISPLACEMENT = Name("dwimap.nii.gz", model="susceptibility", param="displacement")
VOLUME_TABLE = Name("stats.tsv", desc="volumes")
#: With ``model`` and ``param``.
MODEL_MAP = Name("dwimap.nii.gz")
#: With ``param``.
DIFFERENCE_MAP = Name("dwimap.nii.gz", desc="difference")
#: With ``tract`` and ``track``, and then the extension of its format.
TRACTOGRAM = Name("tractogram")
TRACT_TABLE = Name("stats.tsv", desc="tracts")
TRACT_PROFILES = Name("stats.tsv", desc="tractprofiles")
REGION_TABLE = Name("stats.tsv", desc="regions")
#: With ``seg``, and a matrix with ``meas`` too.
PARCELLATION, MATRIX = Name("dseg.nii.gz"), Name("relmat.tsv")
TRACT_MAPS = Name("weights.safetensors", desc="tracts")
QUALITY = Name("stats.json", desc="quality")
REFERENCE_METRICS = Name("stats.tsv", desc="reference")
REFERENCE_TRACT_TABLE = Name("stats.tsv", desc="referencetracts")
REFERENCE_REGION_TABLE = Name("stats.tsv", desc="referenceregions")
ATLAS_TRANSFORM = Name("xfm.safetensors", **between("scan", "atlas"), mode="points")
#: With the entities of `between`.
TEMPLATE_TRANSFORM = Name("xfm.nii.gz", mode="image")
RIGID_TRANSFORM = Name("xfm.txt", mode="image")

# In <subject>/figures/, with ``desc``, and in <subject>/log/
FIGURE = Name("dwi.webp")
#: Of a scan's last results, and of a later run that did not succeed.
RECORD, ATTEMPT = Name("account.json"), Name("attempt.json")

# Of the group level. All but its report are in group/.
GROUP_REPORT = "group.html"
COMBAT_MODEL, RISH_MODEL = "combat_model.json", "rish_model.safetensors"
NORMS = "norms.json"
#: In group/connectomes/, beside a mean `MATRIX`.
CONNECTOMES, EDGES = "connectomes", Name("edges.tsv")
#: In group/voxelwise/, with ``space``, ``param``, ``term`` and ``stat``.
VOXELWISE, STATISTIC_MAP = "voxelwise", Name("statmap.nii.gz")
#: In group/figures/, with ``desc``.
GROUP_FIGURES, GROUP_FIGURE = "figures", Name("figure.svg")
HARMONISED_SERIES = Name("dwi.nii.gz", desc="harmonised")
#: Each is a TSV file. Other files in the folder are the user's, and stay.
GROUP_TABLES = {
    "tracts": "Raw measures of each scan and tract",
    "tracts_harmonised": "Harmonised measures, beside raw ones that end in _raw",
    "regions": "Raw measures of each scan and region",
    "regions_harmonised": "Harmonised regional measures, beside raw ones that end in _raw",
    "quality": "Quality metrics of each scan",
    "outliers": "Each outlying value, with its robust z-score",
    "left_out": "Scans that are in no table, with the reason and their state",
    "reference": "Each scan's voxelwise agreement with its reference",
    "agreement": "ICC and Bland-Altman limits of tract measures against the reference",
    "group_tests": "Rank-sum tests between groups",
    "region_tests": "The same tests in the regions",
    "model_tests": "Each term of the model, in each tract and region",
    "model_profiles": "Each term of the model, along each tract",
    "model_clusters": "Each cluster of voxels that the model found, with its peak",
    "deviations": "Each scan's z-scores against the controls, which are no diagnosis",
    "changes": "Each person's change from their first visit, with its 95% interval",
    "retest": "How well each measure repeats",
    "region_agreement": "Agreement of regional measures with the reference",
    "region_site_effects": "The site's share of each regional measure's variance",
    "discriminant": "Leave-one-subject-out AUC",
    "site_effects": "The share of each measure's variance that the site explains",
}


def record_path(root: Path, scan: str, kind: Name = RECORD) -> Path:
    """The path of a scan's processing record in the output folder ``root``.

    ``kind`` is `RECORD` for its last results, or `ATTEMPT` for a later run that did not succeed.
    """
    return root / ScanId.of(scan).subject / "log" / kind.of(scan)

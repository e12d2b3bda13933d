import shutil

import numpy as np
import pandas as pd
import pytest

from testbed.visits import simulate_visits, write_visits
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.group.participants import scan_variables

RATE = -0.012
STUDY = simulate_visits((16, 12, 10), rate=RATE, travel=0.2, tracts=3)
MODEL = ["--model", "group * years + age", "--site-column", "site"]


def group(root, *flags):
    return main([root / "bids", root / "out", "group", *flags])


def table(root, name):
    return pd.read_csv(root / "out/group" / f"{name}.tsv", sep="\t")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("visits")
    write_visits(root, STUDY, columns={"v1_coherence": 0})
    for path, fa in zip(
        sorted(root.glob("out/*/*/dwi/*_desc-tracts_stats.tsv")), STUDY.fa, strict=True
    ):
        rows = [
            f"WhiteMatter\t{side}\t{1e-3 * value}" for side, value in zip("LR", fa, strict=False)
        ]
        path.with_name(path.name.replace("tracts", "regions")).write_text(
            "\n".join(["region\themisphere\tadc", *rows])
        )
    next(root.glob("out/*/*/dwi/*profiles*")).unlink()
    assert (
        group(
            root,
            *MODEL,
            "--harmonise",
            "combat",
            "--group-column",
            "group",
            "--permutations",
            "200",
        )
        == 0
    )
    return root


def test_the_planted_rate_is_found_in_tracts_in_regions_and_along_the_tracts(finished):
    tests = table(finished, "model_tests").query("term == 'group[T.patient]:years'")
    assert " ".join(tests).startswith(
        "measure tract hemisphere term estimate ci_low ci_high p q n"
    )
    for measure, unit in (("fa", 1), ("adc", 1e-3)):
        own = tests[tests.measure == measure]
        assert (own.q < 0.01).all() and (own.n == len(STUDY.table)).all()
        assert own.estimate.mean() == pytest.approx(unit * RATE, rel=0.2)
    along = table(finished, "model_profiles").query("term == 'group[T.patient]:years'")
    assert (along.p < 0.05).mean() > 0.9 and (along.n == len(STUDY.table) - 1).all()


def test_what_does_not_vary_is_named_and_averaging_is_told(finished):
    assert table(finished, "model_tests").query("measure == 'v1_coherence'").p.isna().all()
    page = (finished / "out/group.html").read_text()
    assert "it does not vary" in page and "averaged the visits" in page and "No profiles" in page
    assert table(finished, "retest").query("measure == 'fa'").icc.between(0.3, 0.95).all()


def test_each_scan_has_its_session_s_own_values(finished):
    found = table(finished, "tracts").drop_duplicates("scan")
    assert (
        found.age.tolist() == STUDY.table.age.tolist()
        and found.site.tolist() == STUDY.table.site.tolist()
    )


def test_a_row_for_each_session_in_participants_gives_the_same(finished, tmp_path):
    STUDY.table.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    one, other = (
        scan_variables(root, list(STUDY.scans), ["site"], ["age", "group", "session"])
        for root in (tmp_path, finished / "bids")
    )
    pd.testing.assert_frame_equal(one, other)
    assert set(one.session) == {"1", "2", "3"}


def test_the_saved_model_applies_to_regions_too(finished, tmp_path):
    root = shutil.copytree(finished, tmp_path / "copy")
    saved = [
        "--harmonise",
        "combat",
        "--harmonisation-model",
        root / "out/group/combat_model.json",
    ]
    assert group(root, *saved, "--participant-label", "0001") == 0
    later = table(root, "regions_harmonised")
    np.testing.assert_allclose(later.adc, table(finished, "regions_harmonised").adc[: len(later)])


def test_a_design_that_cannot_be_fitted_is_refused(finished, capsys):
    assert group(finished, "--model", "years + age + I(age ** 2) + scale(age)", "--dry-run") == 65
    assert "scale(age) cannot be told from age" in capsys.readouterr().err
    assert group(finished, "--model", "height", "--dry-run") == 65
    assert "no column height" in capsys.readouterr().err

import os
import subprocess

from ulfdmri.pipeline.cli.boutiques import descriptor


def test_every_path_is_an_input_that_bosh_mounts():
    files = {item["id"] for item in descriptor()["inputs"] if item["type"] == "File"}
    assert files >= {"bids_dir", "output_dir", "work_dir", "upsampling_table", "bundles"}
    assert not files & {"participant_label", "output_spaces", "mem"}


def test_the_folders_to_write_are_made_before_they_are_mounted():
    made = [item for item in descriptor()["output-files"] if "file-template" in item]
    paths = [path for item in made for path in item["conditional-path-template"][0].values()]
    assert [path.partition("/")[0] for path in paths] == ["[OUTPUT_DIR]", "[WORK_DIR]"]


def test_the_command_is_found_in_the_image_whatever_the_path(tmp_path):
    folder = tmp_path / "opt/ulfdmri/isolated"
    folder.mkdir(parents=True)
    (folder / "ulfdmri").write_text("#!/bin/sh\necho found\n")
    (folder / "ulfdmri").chmod(0o755)
    command = descriptor()["command-line"].partition(" [")[0].replace("/opt", f"{tmp_path}/opt")
    assert subprocess.check_output(command, shell=True, env={"PATH": os.defpath}) == b"found\n"

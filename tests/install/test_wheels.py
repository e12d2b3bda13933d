"""`make wheels` can fail, in each way that it should."""

from containers.wheels import Target, faults

LINUX, MAC = Target("Linux", "x86_64", "3.11"), Target("Darwin", "arm64", "3.14")


def test_each_fault_is_named_with_its_platform(pypi):
    on_mac = ["hidden; sys_platform == 'darwin'", "old>=2; python_version >= '3.14'"]
    elsewhere = ["windows; sys_platform == 'win32'", "optional; extra == 'more'"]
    pypi.add("app", "1", requires=["native", *on_mac, *elsewhere])
    pypi.add("native", "1", tag="cp311-cp311-manylinux_2_17_x86_64")
    pypi.add("old", "1").add("spare", "1")
    pins = dict.fromkeys(["app", "native", "old", "spare"], "1")
    assert list(faults(["app"], pins, [LINUX, MAC])) == [
        f"hidden is not pinned: {MAC}",
        f"native 1 has no wheel: {MAC}",
        f"old 1 is not >=2: {MAC}",
        "spare is pinned, and nothing needs it",
    ]


def test_pytorch_is_looked_up_and_never_fetched(pypi):
    pypi.add("torch", "2.13.0", tag="cp311-cp311-manylinux_2_28_x86_64")
    found = list(faults(["torch"], {"torch": "2.13.0"}, [LINUX, MAC]))
    assert [fault for fault in found if "wheel" in fault] == [f"torch 2.13.0 has no wheel: {MAC}"]
    assert f"sympy is not pinned: {LINUX}" in found and not pypi.fetched

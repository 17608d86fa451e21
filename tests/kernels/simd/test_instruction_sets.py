"""Every instruction set compiles, is chosen where it should be, and computes the same bits."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from llvmlite import binding

from skprox._kernels.simd import isa, products
from tests.kernels.simd import qemu
from tests.kernels.simd.assembly import ARM, X86
from tests.kernels.simd.processes import run

HERE = Path(__file__).parent
# For each set, a CPU name and features that make Numba choose it. The fastest set is first.
CPUS = {
    "avx512vnni": ("cascadelake", "+avx,+avx2,+avx512f,+avx512bw,+avx512vnni"),
    "avxvnni": ("alderlake", "+avx,+avx2,+avxvnni"),
    "avx2": ("x86-64", "+avx,+avx2"),
    "neon": ("generic", "+neon,+dotprod"),
    "generic": ("generic", ""),
}
# What ``on_target.py`` emulates for a set that this machine lacks.
EMULATED_CPUS = {"avxvnni": "avxvnni", "neon": "neoverse-n1"}
X86_SETS = ["AVX512_VNNI", "AVX_VNNI", "AVX2"]  # by their names in ``isa``


def runs_here(name):
    """Whether this machine has all the features of an instruction set."""
    _, features = CPUS[name]
    needed = set(features.split(",")) - {""}
    present = set(binding.get_host_cpu_features().flatten().split(","))
    return needed <= present


def obstacle(name):
    """Why this machine can neither run nor emulate an instruction set, or None if it can."""
    if runs_here(name) or (name == "avxvnni" and runs_here("avx2")):
        return None
    if name != "neon":
        return f"this CPU lacks {name}"
    if qemu.is_installed() or os.environ.get("SKPROX_REQUIRE_QEMU"):
        return None
    return "to emulate neon: apt-get install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross"


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """What ``on_target.py`` prints for each set that runs here, or can be emulated.

    The fastest set goes first, fills a cache and saves a model. The others then find both: they
    must load the model, and must not load the machine code.
    """
    folder = tmp_path_factory.mktemp("targets")

    def report(name):
        command = HERE / "on_target.py", folder / "model"
        if not runs_here(name):
            return run(*command, EMULATED_CPUS[name], NUMBA_CACHE_DIR=folder / name)
        cpu, features = CPUS[name]
        settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
        return run(*command, NUMBA_CACHE_DIR=folder, **settings)

    fastest = next(filter(runs_here, CPUS))
    others = [name for name in CPUS if name != fastest and not obstacle(name)]
    first = {fastest: report(fastest)}
    assert list(folder.rglob("*.kernel"))
    with ThreadPoolExecutor() as pool:
        return first | dict(zip(others, pool.map(report, others), strict=True))


@pytest.mark.integration
@pytest.mark.parametrize("name", CPUS)
def test_set_is_chosen_and_correct(reports, name):
    if name not in reports:
        pytest.skip(obstacle(name))
    assert reports[name]["wrong steps"] == []
    assert reports[name]["agrees"]
    assert reports[name]["chosen"] == name
    assert reports[name]["recall"] > 0.9


@pytest.mark.integration
@pytest.mark.parametrize("model", ["saved", "own"])
def test_all_sets_give_the_same_bits(reports, model):
    fastest, *others = reports
    if not others:
        pytest.skip("this CPU runs one set only")
    assert reports[fastest]["own"]["rough"] != reports[fastest]["own"]["exact"]
    for name in reports:
        assert reports[name][model] == reports[fastest]["own"], name


@pytest.fixture(scope="module")
def assembly():
    """Assembly by target and step, from a process that LLVM is free to abort."""
    return run(HERE / "assembly.py")


@pytest.mark.integration
@pytest.mark.parametrize(
    ("target", "for_bytes", "for_shorts"),
    [
        ("avx512vnni", "vpdpbusd", "vpdpwssd"),
        ("avxvnni", "vpdpbusd", "vpdpwssd"),
        ("avx2", "vpmaddubsw", "vpmaddwd"),
        # LLVM 15 optimises the pattern of pmaddwd away, and multiplies in two halves.
        ("sse2", "pmullw", "pmulhw" if binding.llvm_version_info[0] == 15 else "pmaddwd"),
        ("dotprod", "sdot", "smull"),
        ("armv8", "mla", "smull"),
    ],
)
def test_products_compile_to_vector_instructions(assembly, target, for_bytes, for_shorts):
    if target not in assembly:
        pytest.skip(f"LLVM was built without {target}")
    assert for_bytes in assembly[target]["bytes"]
    assert for_shorts in assembly[target]["shorts"]


@pytest.mark.integration
@pytest.mark.parametrize("step", ["bytes", "shorts"])
def test_avx_vnni_needs_no_avx512_and_keeps_its_sums_in_registers(assembly, step):
    if "avxvnni" not in assembly:
        pytest.skip("LLVM was built without avxvnni")
    code = assembly["avxvnni"][step]
    # Without this prefix, the same mnemonic stands for the encoding of AVX-512.
    assert code.count("vpdp") == len(re.findall(r"\{vex\}\s+vpdp\w+\s.*%ymm", code))
    assert "zmm" not in code
    inner_loops = [block for block in re.split(r"\.LBB\w+:|\tj\w+\t", code) if "vpdp" in block]
    assert inner_loops
    assert not any(re.search(r"%rsp.*%ymm|%ymm.*%rsp", loop) for loop in inner_loops)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("target", "instruction"), [("avx512vnni", "compress"), ("avxvnni", "vperm"), ("avx2", "vperm")]
)
def test_chosen_lanes_are_stored_without_a_loop(assembly, target, instruction):
    if target not in assembly:
        pytest.skip(f"LLVM was built without {target}")
    assert instruction in assembly[target]["compress"]


@pytest.mark.parametrize(
    ("triple", "features", "expected"),
    [
        (X86, "+avx,+avx2,+avx512f,+avx512bw,-avx512vnni", isa.AVX2),
        (X86, "+avx,+avx2,+avxvnni,+avx512f,+avx512bw,+avx512vnni", isa.AVX512_VNNI),
        (X86, "+avx,+avx2,+avxvnni,-avx512f,-avx512bw,-avx512vnni", isa.AVX_VNNI),
        (X86, "+avx,+avx2,-avxvnni,+avxvnniint8", isa.AVX2),
        (X86, "+avx,-avx2,+avxvnni", isa.GENERIC),
        (X86, "+avx,-avx2", isa.GENERIC),
        (ARM, "+neon,-dotprod", isa.GENERIC),
        ("arm64-apple-darwin", "", isa.NEON),
        ("riscv64-unknown-linux-gnu", "+dotprod,+avx,+avx2", isa.GENERIC),
    ],
)
def test_choice_needs_every_feature(triple, features, expected):
    assert isa.best_for(triple, features) is expected


@pytest.mark.parametrize(("features", "level"), [("+avx2,+sse4a", 1), ("+avx2,-sse4a", 2), ("", 2)])
def test_only_amd_prefetches_to_the_first_cache(monkeypatch, features, level):
    monkeypatch.setattr(isa, "_target", lambda: (X86, features))
    assert isa.prefetch_level() == level


@pytest.mark.parametrize(
    ("cpu", "features", "expected"),
    [
        ("neoverse-n1", "+neon,+fp-armv8,+crc,+lse,+crypto", "neon"),  # Graviton 2, Ampere Altra
        ("cortex-a76", "+neon,+fp-armv8,+crc", "neon"),  # Raspberry Pi 5
        ("cortex-a72", "+neon,+fp-armv8,+crc", "generic"),  # Raspberry Pi 4
        ("generic", "+neon,+fp-armv8,+crc", "generic"),  # LLVM would abort on the intrinsic
        ("neoverse-n1", "+neon,-dotprod", "generic"),
    ],
)
def test_dot_products_are_inferred_from_the_cpu_name_on_arm_linux(
    monkeypatch, cpu, features, expected
):
    codegen = type(isa.cpu_target.target_context.codegen())
    monkeypatch.setattr(codegen, "magic_tuple", lambda self: (ARM, cpu, features))
    assert isa.best_for(*isa._target.__wrapped__()).name == expected


@pytest.mark.parametrize(
    ("faulty", "fallback"),
    [(["AVX512_VNNI"], "AVX_VNNI"), (["AVX512_VNNI", "AVX_VNNI"], "AVX2"), (X86_SETS, "GENERIC")],
)
def test_wrong_kernel_warns_and_falls_back(monkeypatch, faulty, fallback):
    def add_nothing(builder, sums, query, points):
        return sums

    for name in X86_SETS:
        stand_in = isa.GENERIC._replace(name=f"sound {name}")  # which any CPU can run
        if name in faulty:
            stand_in = stand_in._replace(name=f"wrong {name}", bytes=add_nothing)
        monkeypatch.setattr(isa, name, stand_in)
    monkeypatch.setattr(isa, "distrusted", set())
    monkeypatch.setattr(isa, "_target", lambda: (X86, ""))
    with pytest.warns(RuntimeWarning, match="wrong .* kernel disagrees") as warned:
        products.self_test.__wrapped__()
    assert len(warned) == len(faulty)
    assert isa.chosen() is getattr(isa, fallback)
    assert f"{isa.chosen().name} kernel is used" in str(warned[-1].message)
    assert products.agrees_with_numpy()

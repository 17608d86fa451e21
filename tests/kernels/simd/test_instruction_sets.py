"""Every instruction set compiles, is chosen where it should be, and computes the same bits."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from llvmlite import binding

from skprox._kernels.simd import isa, products
from tests.kernels.simd.assembly import ARM, X86
from tests.kernels.simd.processes import run

HERE = Path(__file__).parent
# For each set, a CPU name and features that make Numba choose it. The fastest set is first.
CPUS = {
    "avx512vnni": ("cascadelake", "+avx,+avx2,+avx512f,+avx512bw,+avx512vnni"),
    "avx2": ("x86-64", "+avx,+avx2"),
    "neon": ("generic", "+neon,+dotprod"),
    "generic": ("generic", ""),
}


def runs_here(name):
    """Whether this machine has all the features of an instruction set."""
    _, features = CPUS[name]
    needed = set(features.split(",")) - {""}
    present = set(binding.get_host_cpu_features().flatten().split(","))
    return needed <= present


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """What ``on_target.py`` prints for each set that runs here.

    The fastest set goes first, fills a cache and saves a model. The others then find both: they
    must load the model, and must not load the machine code.
    """
    folder = tmp_path_factory.mktemp("targets")

    def report(name):
        cpu, features = CPUS[name]
        settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
        return run(HERE / "on_target.py", folder / "model", NUMBA_CACHE_DIR=folder, **settings)

    fastest, *slower = filter(runs_here, CPUS)
    first = {fastest: report(fastest)}
    assert list(folder.rglob("*.kernel"))
    with ThreadPoolExecutor() as pool:
        return first | dict(zip(slower, pool.map(report, slower), strict=True))


@pytest.mark.integration
@pytest.mark.parametrize("name", CPUS)
def test_set_is_chosen_and_correct(reports, name):
    if name not in reports:
        pytest.skip(f"this CPU lacks {name}")
    assert reports[name]["agrees"]
    assert reports[name]["chosen"] == name
    assert reports[name]["recall"] > 0.9


@pytest.mark.integration
@pytest.mark.parametrize("model", ["saved", "own"])
def test_all_sets_give_the_same_bits(reports, model):
    fastest, *slower = reports
    if not slower:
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
        ("vnni", "vpdpbusd", "vpdpwssd"),
        ("avx2", "vpmaddubsw", "vpmaddwd"),
        ("sse2", "pmullw", "pmaddwd"),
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
@pytest.mark.parametrize(("target", "instruction"), [("vnni", "compress"), ("avx2", "vperm")])
def test_chosen_lanes_are_stored_without_a_loop(assembly, target, instruction):
    if target not in assembly:
        pytest.skip(f"LLVM was built without {target}")
    assert instruction in assembly[target]["compress"]


@pytest.mark.parametrize(
    ("triple", "features", "expected"),
    [
        (X86, "+avx,+avx2,+avx512f,+avx512bw,-avx512vnni", isa.AVX2),
        (X86, "+avx,-avx2", isa.GENERIC),
        (ARM, "+neon,-dotprod", isa.GENERIC),
        ("arm64-apple-darwin", "", isa.NEON),
        ("riscv64-unknown-linux-gnu", "+dotprod,+avx,+avx2", isa.GENERIC),
    ],
)
def test_choice_needs_every_feature(triple, features, expected):
    assert isa.best_for(triple, features) is expected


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


def test_wrong_kernel_warns_and_falls_back(monkeypatch):
    def add_nothing(builder, sums, query, points):
        return sums

    wrong = isa.GENERIC._replace(name="wrong", bytes=add_nothing)
    monkeypatch.setattr(isa, "VNNI", wrong)
    monkeypatch.setattr(isa, "distrusted", set())
    monkeypatch.setattr(isa, "_target", lambda: (X86, ""))
    with pytest.warns(RuntimeWarning, match="wrong kernel disagrees.*generic kernel is used"):
        products.self_test.__wrapped__()
    assert isa.chosen() is isa.GENERIC
    assert products.agrees_with_numpy()

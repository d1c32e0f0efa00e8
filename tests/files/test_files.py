import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import random_train, relative_error
from models import DATA

import jaxqtt as jq
from jaxqtt.files.dense import describe


@pytest.fixture(scope="module")
def result(atom):
    return jq.compress(jq.asymptotic(atom, jq.Matsubara(4), part="k2t", spin="updown"), tol=1e-9)[0]


def test_a_result_comes_back_whole(result, tmp_path):
    jq.save(tmp_path / "k2.h5", result)
    loaded = jq.load(tmp_path / "k2.h5")
    assert (loaded.grid, loaded.parameters, loaded.report) == (result.grid, result.parameters, result.report)
    for ours, theirs in zip(
        loaded.train.cores + loaded.report.pivots.points, result.train.cores + result.report.pivots.points, strict=True
    ):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_plain_trains_keep_their_type(tmp_path, dtype):
    train = random_train(0, [3, 1, 4], 2, dtype)
    jq.save(tmp_path / "train.h5", train)
    assert jq.load(tmp_path / "train.h5").dtype == dtype
    assert np.array_equal(jq.load(tmp_path / "train.h5").dense(), train.dense())


def test_version_1_files_open():
    qtt, nu = jq.load(DATA / "train-v1.h5"), np.pi / 4 * np.arange(-15, 16, 2)
    assert relative_error(qtt(nu), 0.5 + 0.25 / (1j * nu)) < 1e-9
    assert qtt.parameters["beta"] == 4 and qtt.report.converged and len(qtt.report.pivots.points) == 3
    sigma = jq.self_energy(jq.load_psfs(DATA / "psfs-v1.h5"), jq.Matsubara(4))
    assert relative_error(sigma(nu), 0.5 + 0.25 / (1j * nu)) < 1e-12


def test_the_documented_layout_is_enough_to_read_a_file(result, tmp_path):
    jq.save(tmp_path / "k2.h5", result)
    index, value = (11, 6), np.ones((1, 1))
    with h5py.File(tmp_path / "k2.h5") as file:
        bits = file["grid"].attrs["bits"]
        digits = [(i >> (bits - 1 - scale)) & 1 for scale in range(bits) for i in index]
        for site, digit in enumerate(digits, start=1):
            value = value @ file[f"cores/{site}"][:, digit, :]
    assert value[0, 0] == pytest.approx(complex(result.evaluate(index)))


def test_spectra_are_sent_to_their_own_writer(atom, tmp_path):
    with pytest.raises(jq.InputError, match="save_psfs"):
        jq.save(tmp_path / "a.h5", atom)


def test_an_existing_file_is_replaced_only_on_request(result, tmp_path):
    jq.save(tmp_path / "a.h5", result)
    with pytest.raises(jq.InputError, match="exists"):
        jq.save(tmp_path / "a.h5", result.train)
    with pytest.raises(jq.InputError, match="NaN"):
        jq.save(tmp_path / "a.h5", result * np.nan, overwrite=True)
    assert jq.load(tmp_path / "a.h5").report == result.report and len(list(tmp_path.iterdir())) == 1
    jq.save(tmp_path / "a.h5", result.train, overwrite=True)
    assert isinstance(jq.load(tmp_path / "a.h5"), jq.TensorTrain)


def test_overwriting_keeps_a_link_and_the_mode(result, tmp_path):
    jq.save(tmp_path / "target.h5", result)
    (tmp_path / "target.h5").chmod(0o640)
    (tmp_path / "link.h5").symlink_to("target.h5")
    jq.save(tmp_path / "link.h5", result.train, overwrite=True)
    assert (tmp_path / "link.h5").is_symlink() and isinstance(jq.load(tmp_path / "target.h5"), jq.TensorTrain)
    assert (tmp_path / "target.h5").stat().st_mode & 0o777 == 0o640 and len(list(tmp_path.iterdir())) == 2


def test_a_file_that_another_process_holds_is_not_called_damaged(result, tmp_path):
    jq.save(tmp_path / "a.h5", result)
    holding = "import h5py; file = h5py.File('a.h5', 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holding], cwd=tmp_path, stdin=-1, stdout=-1) as child:
        child.stdout.readline()
        with pytest.raises(jq.InputError, match="held open"):
            jq.load(tmp_path / "a.h5")
        child.communicate(b"\n")


@pytest.mark.slow
def test_a_truncated_entry_of_the_compilation_cache_is_replaced(tmp_path):
    code = "import jax, jaxqtt as jq; jq.enable_compilation_cache(); jax.jit(lambda x: 3 * x + 1)(1.0)"
    line, environment = (
        [sys.executable, "-W", "error::UserWarning", "-c", code],
        os.environ | {"JAXQTT_CACHE": str(tmp_path)},
    )
    subprocess.run(line, env=environment, check=True)
    entry = max((tmp_path / "compiled").glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    subprocess.run(line, env=environment, check=True)
    assert entry.stat().st_size > 100


def test_the_listings_read_only_what_a_file_of_components_holds(result, tmp_path):
    """Neither language is at hand, so this follows the names that their listings use."""
    jq.save(tmp_path / "all.h5", {"2121": result})
    julia, matlab = ((Path(__file__).parents[2] / "examples" / f"read_train.{own}").read_text() for own in ("jl", "m"))
    with h5py.File(tmp_path / "all.h5") as file:
        group = file[re.search(r'file\["(components/)\$component"\]', julia)[1] + "2121"]
        assert {name in group for name in re.findall(r'group\["(\w+)', julia)} == {True} and 'file["grid"]' not in julia
        group = file[re.search(r"root = \['(/components/)' component\]", matlab)[1] + "2121"]
        assert {name in group for name in re.findall(r"\[root [a-z(]*'/(\w+)", matlab)} == {
            True
        } and "path, '/grid" not in matlab


def newer(file):
    file.attrs["format_version"] = 99


def absurd(file):
    del file["cores/1"]
    file.create_dataset("cores/1", (1, 10**7, 10**7), complex, chunks=(1, 8, 8))


def incomplete(file):
    del file["cores/3"]


def foreign(file):
    del file.attrs["format"]


@pytest.mark.parametrize(
    ("edit", "cause"), [(newer, "upgrade"), (absurd, "absurd"), (incomplete, "damaged"), (foreign, "format")]
)
def test_unusable_files_are_refused_by_name(result, tmp_path, edit, cause):
    jq.save(tmp_path / "bad.h5", result)
    with h5py.File(tmp_path / "bad.h5", "a") as file:
        edit(file)
    with pytest.raises(jq.InputError, match=f"bad.h5: .*{cause}"):
        jq.load(tmp_path / "bad.h5")


def test_a_flipped_bit_is_caught(result, tmp_path):
    jq.save(path := tmp_path / "bad.h5", result)
    content = bytearray(path.read_bytes())
    content[content.index(np.asarray(result.train.cores[3]).tobytes()) + 5] ^= 1
    path.write_bytes(content)
    with pytest.raises(jq.InputError, match="damaged"):
        jq.load(path)


def test_version_1_dense_files_open():
    assert describe(DATA / "dense-v1.h5")["shape"] == [16]
    with h5py.File(DATA / "dense-v1.h5") as file:
        assert relative_error(file["values"], 0.5 + 0.25 / (1j * file["frequencies_1"][()])) < 1e-12


def test_no_source_file_can_unpickle():
    sources = Path(jq.__file__).parent.rglob("*.py")
    assert not [path for path in sources if re.search(r"pickle|np\.load\(|\beval\(", path.read_text())]


def test_a_bad_key_is_named(result, tmp_path):
    with pytest.raises(jq.InputError, match="the key 'U0.2'"):
        jq.save(tmp_path / "trains.h5", {"U0.2": result})

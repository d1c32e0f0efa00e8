import json
import unicodedata
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import relative_error
from models import whole_grid

import jaxqtt as jq
from jaxqtt.cli.main import run
from jaxqtt.files.job_files import JOB_TYPES
from jaxqtt.jobs.job import Job
from jaxqtt.jobs.jobfile import read_job_file
from jaxqtt.jobs.sweepfile import read_sweep_file

DATA = "Données à 40 K.h5"
JOB = f"""TCI4Keldysh BEGIN
jobtype keldyshcore
PSFpath {DATA}
Rrange 0102
tolerance 1.e-4
channel t
flavor_idx 2
iK 6
ommax 0.5
γ 0.05
sigmak 0.5
unfoldingscheme interleaved
TCI4Keldysh END
"""
SWEEP = f"""data = "{DATA}"
tol = [1e-2, 1e-3]
[[job]]
part = "k1t"
native = true
[[job]]
channel = ["t", "pNRG"]
"""
SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "blank lines and comments": lambda text: ("\n" + text.replace("\n", "\n \n# note\n")).encode(),
    "tabs": lambda text: "".join("\t" + line.replace(" ", " \t", 1) + "\t\n" for line in text.splitlines()).encode(),
    "upper case": lambda text: text.upper().replace(DATA.upper(), DATA).encode(),
    "lower case": lambda text: text.lower().replace(DATA.lower(), DATA).encode(),
}


@pytest.fixture(scope="module")
def data(three_site, tmp_path_factory):
    jq.save_psfs(path := tmp_path_factory.mktemp("jobs") / DATA, three_site)
    return path


@pytest.fixture(autouse=True)
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PWTCIDIR", raising=False)
    Path(DATA).symlink_to(data)


def written(content, name="job.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(name)


def sweep_jobs(content):
    return [Job(**settings) for settings in read_sweep_file(written(content, "sweep.toml"))]


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_jobs(form):
    tasks = read_job_file(written(SAVED_AS[form](JOB)))
    assert tasks == read_job_file(written(JOB)) and [task.job.bits for task in tasks] == [1, 2]
    assert (tasks[0].job.component, tasks[0].job.spin, tasks[0].job.tol) == ("2121", "updown", 1e-4)
    assert sweep_jobs(SAVED_AS[form](SWEEP)) == sweep_jobs(SWEEP) and len(sweep_jobs(SWEEP)) == 6


def test_quoted_and_decomposed_paths():
    assert read_job_file(written(JOB.replace(DATA, f'"{unicodedata.normalize("NFD", DATA)}"'))) == read_job_file(
        written(JOB)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (JOB.replace("0.05", "0,05"), "line 10: expected one number"),
        (JOB.replace("0102", "79"), "line 4: Rrange"),
        (JOB.replace("iK 6", "iK 17"), "line 8: iK"),
        (JOB.replace("iK 6", "iK"), "line 8: iK has no value"),
        (JOB.replace("keldyshcore", "conv_keldyshcore\ngamma 0.1"), "line 11: γ and gamma"),
        (JOB.replace("keldyshcore", "keldyshslice_conv\nslicedim 2\nsliceidx 3"), "line 4: sliceidx at R = 1"),
        (JOB.replace("iK 6\n", ""), "iK is missing"),
        (JOB.replace("keldyshcore", "keldysh"), "line 2: jobtype"),
        (JOB.replace("à", "a"), "line 3: .*does not exist"),
        (JOB.replace("γ", "gamma").encode("cp1252"), "line 3: .*UTF-8"),
        (JOB[:-16], "END' is missing"),
        (JOB + JOB, "line 14: a second job"),
    ],
)
def test_faults_in_a_job_file_name_the_line(content, message):
    with pytest.raises(jq.InputError, match=message):
        read_job_file(written(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SWEEP.replace("tol =", "toll ="), "line 2: .*nearest known one is tol"),
        (SWEEP.replace("tol =", "U ="), "line 2: U is ambiguous"),
        (SWEEP.replace("[1e-2, 1e-3]", "0,01"), "line 2"),
        (SWEEP.replace(DATA, "C:\\temp"), "line 1: .*single quotes"),
        (SWEEP.encode("cp1252"), "line 1: .*UTF-8"),
        ("bits = 3", "data is missing"),
    ],
)
def test_faults_in_a_sweep_file_name_the_line(content, message):
    with pytest.raises(jq.InputError, match=message):
        sweep_jobs(content)


def test_unknown_and_tuning_keys_get_a_warning():
    with pytest.warns(UserWarning) as caught:
        read_job_file(written(JOB.replace("ommax", "omax").replace("iK 6", "iK 6\nestep 50")))
    assert "line 9: estep tunes" in str(caught[0].message) and "nearest known one is ommax" in str(caught[1].message)


@pytest.mark.parametrize("kind", [kind for kind in JOB_TYPES if "slice" not in kind])
@pytest.mark.slow
def test_every_job_type(three_site, kind, monkeypatch, capsys):
    axes = [np.array([-0.1, 0.0, 0.7]), np.array([0.02, 0.3]), np.array([-0.4])]
    with h5py.File("grid.h5", "w") as file:
        file.update(om1=axes[0], om2=axes[1], om3=axes[2])
    monkeypatch.setenv("PWTCIDIR", "results")
    written(JOB.replace("keldyshcore", kind).replace("0102", "0202").replace("iK 6", "iK 6\nfrequencygrid grid.h5"))
    assert run(["run", "job.txt", "--json"]) == 0
    path, keldysh = json.loads(capsys.readouterr().out)["results"][0]["file"], "keldysh" in kind
    assert Path(path).parent == Path("results")
    formalism = jq.Keldysh(2, 0.5, gamma=0.05, sigma=0.5) if keldysh else jq.Matsubara(2)
    if "corr" in kind:
        function = jq.correlator(three_site, formalism, ("F1", "F1dag", "F3", "F3dag"), channel="t", spin="updown")
    else:
        function = jq.vertex(three_site, formalism, part=kind[-4:], channel="t", spin="updown")
    if "_" not in kind:
        one = function.with_component("2121") if keldysh else function
        assert relative_error(jq.load(path).dense(), one.reference(whole_grid((4, 4, 4)))) <= 1e-4
        return
    if "conv" in kind:
        axes = [function.formalism.step * steps for steps in (np.arange(-2, 3), np.arange(-1.5, 2), np.arange(-1.5, 2))]
    with h5py.File(path) as file:
        assert all(np.allclose(file[f"omgrid{number + 1}"], axis) for number, axis in enumerate(axes))
        assert relative_error(file["V_KF" if keldysh else "V_MF"][()].T, function(*np.ix_(*axes))) < 1e-9
    if kind == "conv_matsubaracore":
        assert [run(["run", "job.txt"]), run(["run", "job.txt", "--resume"]), run(["info", path])] == [1, 0, 0]
    theirs = "V_KF.h5" if "nonlin" in kind else f"V_{'KF' if keldysh else 'MF'}_t_R=2.h5"
    assert Path(path).name.startswith(f"job_{kind}") and Path("results", theirs).read_bytes() == Path(path).read_bytes()
    with h5py.File(path) as file:
        for name, part in {"core": "core", "K1a": "k1a", "K2t_prime": "k2t_prime", "K2p_noprime": "k2p"}.items():
            if "nonlin" in kind:
                exact = jq.vertex(three_site, formalism, part=part, channel="t", spin="updown")(*np.ix_(*axes))
                assert relative_error(file[name][()].T, np.moveaxis(exact, (0, 1, 2), (4, 5, 6))) < 1e-9


def job_of(kind, *lines):
    """The standard job at R = 2, of another type and with more lines at its end."""
    return (
        JOB.replace("keldyshcore", kind)
        .replace("0102", "0202")
        .replace("TCI4Keldysh END", "\n".join([*lines, "TCI4Keldysh END"]))
    )


@pytest.mark.parametrize("variable", [1, 2, 3])
@pytest.mark.slow
def test_slices(three_site, variable):
    for kind, line, name, formalism, component in [
        ("matsubara", "sliceshift -1", f"V_MF_dim{variable}_slice-1_R2.h5", jq.Matsubara(2), None),
        (
            "keldysh",
            "sliceidx 1",
            f"V_KF_dim{variable}_slice1_R2_iK6.h5",
            jq.Keldysh(2, 0.5, gamma=0.05, sigma=0.5),
            "2121",
        ),
    ]:
        written(job_of(f"{kind}slice_conv", f"slicedim {variable}", line))
        assert run(["run", "job.txt"]) == 0
        core = jq.vertex(three_site, formalism, channel="t", spin="updown", component=component)
        with h5py.File(name) as file:
            exact = core.reference(whole_grid((4, 4, 4)).take(0, axis=variable - 1))
            assert relative_error(file[name[:4]][()].T, exact) < 1e-9


@pytest.mark.slow
def test_the_bosonic_grid_and_the_self_energy_from_its_retarded_part(three_site):
    written(job_of("conv_keldyshfull", "bosgrid true", "useFDR true"))
    assert run(["run", "job.txt"]) == 0
    formalism, axis = jq.Keldysh(2, 0.5, gamma=0.05, sigma=0.5), np.linspace(-0.5, 0.5, 5)
    plain, thermal = (
        jq.vertex(three_site, formalism, part="full", channel="t", spin="updown", self_energy=name)
        for name in ("asymmetric", "retarded")
    )
    with h5py.File("V_KF_t_R=2.h5") as file:
        assert (
            np.allclose(file["omgrid3"], axis)
            and relative_error(file["V_KF"][()].T, thermal(*np.ix_(*[axis] * 3))) < 1e-9
        )
    assert relative_error(thermal(0.25, 0.0, -0.25), plain(0.25, 0.0, -0.25)) > 1e-3
    for side, dressing in zip(("left", "right"), thermal.rule.dressing):
        retarded = np.asarray(jq.self_energy(three_site, formalism, estimator=side, component="12")(axis))
        expected = [[2j * np.tanh(20 * axis) * retarded.imag, retarded], [retarded.conj(), 0 * axis]]
        assert (retarded.imag < 0).all()
        assert relative_error(dressing.matrix(thermal.formalism, axis), np.moveaxis(expected, 2, 0)) < 1e-12


def test_keys_mean_what_they_mean_to_that_code():
    def job(kind, *lines):
        return read_job_file(written(job_of(kind, *lines)))[0].job

    assert job("keldyshcore", "iK 17", "iK 7", "gamma 0.3", "γ 0.07") == job("keldyshcore", "ik 7", "γ 0.07")
    assert (job("keldyshcore", "iK 7").component, job("keldyshcore").gamma) == ("1221", 0.05)
    assert job("conv_keldyshcore", "tolerance 0", "iK 0") == job("conv_keldyshcore")
    assert job("matsubaracore", "γ 0", "ommax none", "sigmak", "frequencygrid gone.h5") == job("matsubaracore")
    with pytest.warns(UserWarning, match="gamma is used here.*heeds only γ"):
        assert read_job_file(written(JOB.replace("γ", "gamma")))[0].job.gamma == 0.05
    with pytest.warns(UserWarning, match="useFDR has an effect only in conv_keldyshfull"):
        job("keldyshfull", "useFDR true")
    tuning = "npivot pivot_steps add_pivots pivotsearch maxnglobalpivot nsearchglobalpivot tolmarginglobalsearch local"
    with pytest.warns(UserWarning) as caught:
        job(
            "keldyshcore",
            *(f"{key} 1" for key in f"{tuning} verbosity batched dump_path resume_path k2cutoff zzz".split()),
        )
    assert sum("has no effect" in str(w.message) for w in caught) == 13 and "nearest" not in str(caught[-1].message)


@pytest.mark.parametrize(("kind", "layout"), [("matsubaracore", "fused"), ("corrmatsubara", "interleaved")])
def test_the_default_layout(kind, layout):
    written(job_of(kind).replace("unfoldingscheme interleaved", ""))
    assert run(["run", "job.txt"]) == 0 and jq.load(f"job_{kind}_R2.h5").grid.layout == layout


def test_a_result_in_the_formalisms_own_layout_is_still_resumed():
    written(job_of("matsubaracore").replace("unfoldingscheme interleaved", ""))
    options = ["--channel", "t", "--spin", "updown", "--bits", "2", "--tol", "1e-4", "-o", "job_matsubaracore_R2.h5"]
    assert run(["compress", DATA, *options]) == 0 and run(["run", "job.txt", "--resume"]) == 0
    assert jq.load(options[-1]).grid.layout == "interleaved"


@pytest.mark.slow
def test_two_jobs_that_claim_one_name_lose_nothing(capsys):
    Path("V_MF_t_R=2.h5").write_text("from Julia")
    assert run(["run", str(written(job_of("conv_matsubaracore")))]) == 0
    assert "is kept" in capsys.readouterr().err and Path("V_MF_t_R=2.h5").read_text() == "from Julia"
    Path("V_MF_t_R=2.h5").unlink()
    assert run(["run", "job.txt", "--resume"]) == run(["run", str(written(job_of("conv_matsubarafull")))]) == 0
    assert "keeps its own name" in capsys.readouterr().err and Path("job_conv_matsubaracore_R2.h5").exists()
    assert Path("V_MF_t_R=2.h5").samefile("job_conv_matsubarafull_R2.h5")

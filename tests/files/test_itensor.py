"""Files of ITensors.jl."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from dense import contracted, random_qtt, random_train
from hypothesis import given
from hypothesis import strategies as st

import jaxqtt as jq


def write_mps(path, tensors, name="psi", storage="storage"):
    """From (indices, array) pairs, where an index is (id, size). Written from the format's description alone."""
    with h5py.File(path, "a") as file:
        mps = file.create_group(name)
        mps.attrs["type"], mps["length"] = "MPS", len(tensors)
        for number, (indices, array) in enumerate(tensors, start=1):
            tensor = mps.create_group(f"MPS[{number}]")
            tensor.attrs["type"], tensor["inds/length"] = "ITensor", len(indices)
            for position, (identity, size) in enumerate(indices, start=1):
                tensor.create_group(f"inds/index_{position}").update(id=np.uint64(identity), dim=size, plev=0)
            tensor[f"{storage}/data"] = array.T.ravel()
            tensor[storage].attrs["type"] = "Dense{ComplexF64}" if array.dtype.kind == "c" else "Dense{Float64}"


def labelled(train):
    return [
        ([(2**63 + site, len(core)), (site, core.shape[1]), (2**63 + site + 1, core.shape[2])], np.asarray(core))
        for site, core in enumerate(train.cores)
    ]


@given(st.integers(0, 999), st.lists(st.integers(1, 3), min_size=1, max_size=12), st.sampled_from([float, complex]))
def test_indices_may_come_in_any_order(tmp_path_factory, seed, dims, dtype):
    path, train, rng = (
        tmp_path_factory.mktemp("mps") / "psi.h5",
        random_train(seed, dims, 2, dtype),
        np.random.default_rng(seed),
    )
    orders = [rng.permutation(3) for _ in dims]
    tensors = [([own[k] for k in order], core.transpose(order)) for (own, core), order in zip(labelled(train), orders)]
    write_mps(path, tensors, storage="store" if seed % 2 else "storage")
    assert np.array_equal(contracted(jq.load_itensor(path)), contracted(train))


def test_the_tensor_of_itensors_own_tests(shared_data):
    with h5py.File(shared_data / "itensor.h5") as file:
        flat = file["ITensorv0.1.41/store/data"][()]
    found = jq.load_itensor(shared_data / "itensor.h5").dense()
    assert found.shape == (2, 3, 4)
    assert all(np.isclose(found[i, j, k], flat[i + 2 * j + 6 * k], atol=1e-13) for i, j, k in np.ndindex(2, 3, 4))


def layout_of(group):
    def kind(dtype):
        text = h5py.check_string_dtype(dtype)
        return (text.encoding, text.length is None) if text else dtype

    found = {}

    def visit(name, item):
        attributes = {key: kind(item.attrs.get_id(key).dtype) for key in item.attrs}
        found[name.replace("store", "storage")] = (
            attributes,
            isinstance(item, h5py.Dataset) and (kind(item.dtype), item.ndim),
        )

    visit("", group)
    group.visititems(visit)
    return found


def test_a_written_tensor_has_the_layout_of_a_real_one(shared_data, tmp_path):
    jq.save_itensor(tmp_path / "ours.h5", random_train(0, [2, 3, 4], 2))
    with h5py.File(shared_data / "itensor.h5") as theirs, h5py.File(tmp_path / "ours.h5") as ours:
        assert layout_of(ours["mps/MPS[2]"]) == layout_of(theirs["ITensorv0.1.41"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_grid_and_parameters_come_back(tmp_path, jaxqtt, dtype):
    grid = jq.QuanticsGrid((2, 4), -1.0, 3.0, "fused", include_upper=(True, False))
    qtt = random_qtt(1, grid, 3, dtype).with_parameters(channel="t", beta=2.0)
    jq.save_itensor("f.h5", qtt, "vertex")
    back = jq.load_itensor("f.h5")
    assert back.grid == grid and back.parameters == qtt.parameters and np.allclose(back.dense(), qtt.dense(), atol=1e-5)
    with h5py.File("f.h5") as file:
        assert [file["vertex"][name][()] for name in ("length", "llim", "rlim")] == [4, 0, 5]
        assert file["vertex/MPS[1]/inds/length"][()] == 2
        stored = file["vertex/MPS[2]/storage"]
        assert stored.attrs["type"] == (b"Dense{ComplexF64}" if dtype is np.complex128 else b"Dense{Float64}")
        assert np.array_equal(stored["data"][:3], qtt.train.cores[1][:, 0, 0])
    assert "quantics train" in jaxqtt("info f.h5")[1] and jaxqtt("plot f.h5")[0] == 0
    with pytest.raises(jq.InputError, match="exists"):
        jq.save_itensor("f.h5", qtt)


def test_a_combined_train_comes_back(tmp_path):
    combined, _ = jq.interpolate(lambda x: jnp.array([x, 1e3 * x**2]), jq.QuanticsGrid(4))
    jq.save_itensor(tmp_path / "f.h5", combined)
    assert np.array_equal(jq.load_itensor(tmp_path / "f.h5").dense(), combined.dense())


def replaced(name, value):
    def change(file):
        del file[name]
        file[name] = value

    return change


def huge_data(file):
    replaced("psi/MPS[1]/inds/index_2/dim", 2**40)(file)
    del file["psi/MPS[1]/storage/data"]
    file.create_dataset("psi/MPS[1]/storage/data", (2**41,), float, chunks=(8,))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file["psi/MPS[2]/storage"].attrs.update(type="BlockSparse{Float64}"), "block-sparse"),
        (lambda file: file.copy("psi", "results/phi"), "several candidates: psi, results/phi"),
        (lambda file: file["psi"].attrs.update(type="MPO"), "type MPO"),
        (lambda file: file.pop("psi"), "no MPS"),
        (lambda file: file["psi/MPS[3]"].pop("inds"), "inds is missing"),
        (replaced("psi/length", 10**15), "absurd"),
        (replaced("psi/MPS[1]/inds/index_2/dim", 10**12), "declare the sizes"),
        (huge_data, "absurd shape"),
        (replaced("psi/MPS[3]/inds/index_2/id", np.uint64(0)), "not its neighbour"),
        (replaced("psi/MPS[2]/inds/index_3/id", np.uint64(77)), "several site indices"),
        (replaced("psi/MPS[1]/storage/data", np.full(4, np.nan)), "finite"),
        (replaced("psi/MPS[1]/storage/data", h5py.ExternalLink("other.h5", "data")), "other files"),
    ],
)
def test_a_faulty_file_gets_one_message(tmp_path, change, message):
    write_mps(tmp_path / "f.h5", labelled(random_train(0, [2, 2, 2], 2)))
    with h5py.File(tmp_path / "f.h5", "a") as file:
        change(file)
    with pytest.raises(jq.InputError, match=message):
        jq.load_itensor(tmp_path / "f.h5")


def test_a_missing_name_lists_the_others(tmp_path):
    write_mps(tmp_path / "f.h5", labelled(random_train(0, [2], 1)))
    with pytest.raises(jq.InputError, match="'phi' is missing; the file holds psi"):
        jq.load_itensor(tmp_path / "f.h5", "phi")

import dataclasses
import enum
import errno
import functools
import io
import json
import operator
import os
import pickle
import struct
import sys
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense import dtypes, random_terms, seeds, trees
from hypothesis import given
from hypothesis import strategies as st
from stored import FIXTURES, assert_same, objects

import tnflow as tn
from tnflow.tensors.base import data_of

OBJECTS = objects()
VERDICTS = ("is damaged", "is cut off", "is not a tnflow file", "by a newer tnflow")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def round_trip(path, x):
    tn.save(path, x)
    return tn.load(path)


def opened(name, folder=FIXTURES):
    """The header and the other members of a fixture, by NumPy alone."""
    with np.load(folder / f"{name}.npz", allow_pickle=False) as file:
        members = dict(file)
    return json.loads(members.pop("tnflow").tobytes()), members


def rewrite(path, header, members, writer=np.savez):
    text = header if isinstance(header, str) else json.dumps(header)
    writer(path, tnflow=np.frombuffer(text.encode(), np.uint8), **members)


def array(record, members):
    return members[record["dtype"]][record["start"] :][: np.prod(record["shape"])].reshape(
        record["shape"]
    )


def load_within(path, limit):
    """The object or the ValueError, from a load that held less than `limit` bytes."""
    for _ in range(2):  # a table that the whole process shares may happen to grow in one of them
        tracemalloc.start()
        try:
            result = tn.load(path)
        except ValueError as error:
            result = error
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        if peak < limit:
            return result
    pytest.fail(f"the load held {peak} bytes, not less than {limit}")


def assert_refused(path, verdict):
    with pytest.raises(ValueError, match=verdict) as caught:
        raise load_within(path, 2**20 + 10 * path.stat().st_size)
    assert str(path) in str(caught.value)


@pytest.mark.parametrize("name", OBJECTS)
def test_each_kind_comes_back_bit_for_bit(name, path):
    assert_same(round_trip(path, OBJECTS[name]), OBJECTS[name])


@pytest.mark.parametrize("name", OBJECTS)
def test_files_of_version_1_open_whole(name):
    assert_same(tn.load(FIXTURES / f"{name}.npz"), OBJECTS[name])


@given(trees(), dtypes, seeds)
def test_any_tree(scratch, tree, dtype, seed):
    graph, dims = tree
    state = tn.TreeState.random(graph, dims, 3, seed=seed, dtype=dtype)
    op = tn.TreeOperator.from_terms(graph, random_terms(dims, seed, dtype), dims)
    for x in (state, op):
        back = round_trip(scratch, x)
        assert_same(back, x)
        assert_same(back.to_dense(), x.to_dense())


labels = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text('aé"\0☃')
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3).map(tuple) | st.frozensets(inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(labels, max_size=4), labels.filter(lambda name: name is not None))
def test_any_labels(scratch, indices, name):
    net = tn.Network({name: tn.Tensor(np.ones([2] * len(indices)), indices)})
    assert_same(round_trip(scratch, net), net)


@pytest.mark.parametrize(
    "x",
    [
        tn.MPS([np.ones((1, 3, 1))]),
        tn.MPO.identity([1, 2]),
        tn.Sparse([], [], [2, 3]),
        tn.Tensor(2.0, []),
        tn.MPS.product([[1e200, 0]] * 5),
    ],
    ids=repr,
)
def test_smallest_and_largest(x, path):
    assert_same(round_trip(path, x), x)


def test_ten_thousand_cores_are_two_members(path):
    x = tn.MPS(np.random.default_rng(0).normal(size=(10_000, 1, 2, 1)))
    assert np.array_equal(round_trip(path, x).cores, x.cores)
    assert zipfile.ZipFile(path).namelist() == ["tnflow.npy", "float64.npy"]


def test_numpy_alone_reads_a_chain_and_a_tree():
    header, members = opened("mpo")
    assert (header["format"], header["version"]) == ("tnflow", 1)
    cores = [array(core, members) for core in header["content"]["cores"]]
    dense = np.einsum("aijb,bklc->ikjl", *cores).reshape(6, 6)
    np.testing.assert_allclose(dense, OBJECTS["mpo"].to_dense())

    header, members = opened("tree-state")
    nodes, sites, operands = header["content"]["nodes"], header["content"]["sites"], []
    for k, node in enumerate(nodes):
        bonds = [4 * (1 + min(k, other)) + max(k, other) for other in node["neighbours"]]
        operands += [array(node["data"], members), [k] * (k in sites) + bonds]
    np.testing.assert_allclose(np.einsum(*operands, sites), OBJECTS["tree-state"].to_dense())


def test_a_tree_may_be_stored_in_any_order(path):
    header, members = opened("tree-state")
    tree = header["content"]
    tree["nodes"].reverse()
    tree["sites"] = [3 - site for site in tree["sites"]]
    for node in tree["nodes"]:
        node["neighbours"] = [3 - other for other in node["neighbours"]]
    rewrite(path, header, members)
    assert_same(tn.load(path), OBJECTS["tree-state"])


def test_whatever_observers_return(path):
    buffer = np.zeros(2)

    def reusing(t, y):
        buffer[:] = t
        return {"buffer": buffer}

    observe = {
        "state": lambda t, y: y,
        "states": lambda t, y: (y, 2 * y),
        "ragged": lambda t, y: np.arange(1 + int(t)),
        "mixed": lambda t, y: (t, "text"),
        "maybe": lambda t, y: None if t else np.float32(1),
        "strided": lambda t, y: np.arange(6).reshape(2, 3).T[::2],
        "reusing": reusing,
    }
    h = tn.MPO.identity([2, 3, 2])
    solution = tn.evolve(
        tn.Schrodinger(h), OBJECTS["mps"], [0, 1], observe=observe, dt=1, method=tn.Splitting()
    )
    back = round_trip(path, solution)
    assert_same(back, solution)
    assert list(back.observed["mixed"]) == [(0.0, "text"), (1.0, "text")]
    assert [entry["buffer"][0] for entry in back.observed["reusing"]] == [0, 1]
    assert back.t.flags.writeable


def observing(value):
    column = np.fromiter([value, value], object)
    return dataclasses.replace(OBJECTS["solution"], observed={"bad": column})


@pytest.mark.parametrize(
    ("x", "kind", "message"),
    [
        (np.ones(3), TypeError, "not ndarray"),
        (tn.Tensor([1], [object()]), TypeError, "a label of Tensor has the type object"),
        (tn.Tensor([1], [(1, enum.IntEnum("Spin", "UP").UP)]), TypeError, "the type Spin"),
        (tn.Network({len: tn.Tensor(1, [])}), TypeError, "a label of Network"),
        (tn.Tensor([1], [float("nan")]), ValueError, "NaN as a label"),
        (tn.Tensor([1], [functools.reduce(lambda a, _: (a,), range(60))]), ValueError, "nested"),
        (observing(print), TypeError, r"Solution.observed\['bad'\] has the type builtin"),
        (observing(np.array(["a"])), TypeError, "an array of <U1"),
        (dataclasses.replace(OBJECTS["solution"], t=np.ones(3)), ValueError, "observed must be"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_writing(x, kind, message, path):
    with pytest.raises(kind, match=message):
        tn.save(path, x)
    assert not os.listdir(path.parent)


def test_an_overflowed_state_is_refused(path):
    x = objects()["mps"]
    data_of(x).cores[1] = np.inf * data_of(x).cores[1].real
    with pytest.raises(ValueError, match="overflowed"):
        tn.save(path, x)


@pytest.mark.parametrize("name", ["plain", "run.dat", "é" * 120])
def test_the_file_has_exactly_the_given_name(name, tmp_path):
    assert_same(round_trip(str(tmp_path / name), OBJECTS["mps"]), OBJECTS["mps"])
    assert os.listdir(tmp_path) == [name]


def test_bad_paths(tmp_path):
    x = OBJECTS["mps"]
    with pytest.raises(TypeError, match="first argument"):
        tn.save(x, "x.npz")
    with pytest.raises(FileNotFoundError, match="directory does not exist.*x.npz"):
        tn.save(tmp_path / "missing" / "x.npz", x)
    with pytest.raises(IsADirectoryError):
        tn.save(tmp_path, x)
    with pytest.raises(FileNotFoundError):
        tn.load(tmp_path / "x.npz")


@posix
def test_links_modes_and_special_files_are_kept(path, tmp_path, monkeypatch):
    tn.save(path, OBJECTS["mps"])
    path.chmod(0o640)
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(path)
    tn.save(link, OBJECTS["mpo"])
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="not a regular file"):
        tn.save(pipe, OBJECTS["mps"])
    monkeypatch.setattr(os, "access", lambda *args: False)  # root may write to anything
    with pytest.raises(PermissionError, match="read-only"):
        tn.save(path, OBJECTS["mps"])
    assert_same(tn.load(path), OBJECTS["mpo"])


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize(
    "place", ["os.fsync", "os.replace", "numpy.lib.format.write_array_header_1_0"]
)
def test_a_failed_write_leaves_the_old_file_and_no_litter(place, failure, path, monkeypatch):
    def fail(*args):
        raise failure

    tn.save(path, OBJECTS["mps"])
    monkeypatch.setattr(place, fail)
    with pytest.raises(type(failure)):
        tn.save(path, OBJECTS["mpo"])
    assert os.listdir(path.parent) == [path.name]
    assert_same(tn.load(path), OBJECTS["mps"])


@posix
def test_data_reach_the_disk_before_the_name_does(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file), path.exists())))
    tn.save(path, OBJECTS["mps"])
    (file, named_then), (directory, named_later) = synced
    assert file.st_size == path.stat().st_size and not named_then
    assert os.path.samestat(directory, path.parent.stat()) and named_later


@posix
def test_writers_of_one_path_do_not_mix(path):
    def write_and_read(size):
        for _ in range(10):
            data = round_trip(path, tn.Tensor(np.full(size, size), "i")).data
            assert (data == len(data)).all()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_and_read, [10, 1000, 30_000, 100_000]))
    assert os.listdir(path.parent) == [path.name]


def test_cut_off_files(path):
    whole = (FIXTURES / "mps.npz").read_bytes()
    for length in [*range(45), *range(45, len(whole), 17), *range(len(whole) - 25, len(whole))]:
        path.write_bytes(whole[:length])
        assert_refused(path, "is cut off")


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"t,energy\n0,1\n"),
        lambda file: pickle.dump(OBJECTS["mps"], file),
        lambda file: np.save(file, np.ones(3)),
        lambda file: np.savez(file, header=np.ones(3)),
        lambda file: np.savez_compressed(file, x=np.ones(3)),
        lambda file: np.savez(file),
    ],
)
def test_foreign_files(write, path):
    with open(path, "wb") as file:
        write(file)
    assert_refused(path, "is not a tnflow file")


def test_a_newer_file(path):
    rewrite(path, {"format": "tnflow", "version": 6, "unheard of": []}, {})
    assert_refused(path, "newer tnflow, in version 6")


@pytest.mark.parametrize(
    ("name", "place", "value", "reason"),
    [
        ("mps", ["cores", 0, "shape"], [1, 10**9, 10**9], "more data than the file has"),
        ("mps", ["cores", 0, "shape"], [10**300] * 1000, "impossible shape"),
        ("mps", ["cores", 0, "shape"], [1, -1, 2], "impossible shape"),
        ("mps", ["cores", 0, "shape"], [1, 4, 1], "bond between cores 0 and 1"),
        ("mps", ["cores", 0, "dtype"], "object", "lacks 'object'"),
        ("mps", ["type"], "os.system", "not one of the format"),
        ("network", ["tensors", 1, 0], "a", "occurs twice"),
        ("tree-state", ["nodes", 0, "neighbours"], [2], "open indices"),
        ("tree-state", ["sites"], [0, 9], "not among the nodes"),
        ("sparse", ["dims"], [2, 2], "takes indices from 0 to 1"),
        ("solution", ["state"], 1, "state must be"),
        ("solution", ["observed", "items", 3, 1, "shape"], [10**15], "reshape"),
        ("checkpoint", ["state", "items", 2], 17, "no node 17"),
        ("checkpoint", ["state", "items", 1], 10**9, "the norm must be"),
    ],
)
def test_headers_that_do_not_fit_their_data(name, place, value, reason, path):
    header, members = opened(name)
    functools.reduce(operator.getitem, place[:-1], header["content"])[place[-1]] = value
    rewrite(path, header, members)
    assert_refused(path, f"is damaged: .*{reason}")


def test_data_cannot_be_claimed_twice_or_be_nan(path):
    header, members = opened("mps")
    rewrite(path, header, members | {"float64": np.nan * members["float64"]})
    assert_refused(path, "is damaged: core 0 has NaN")
    core = {"type": "array", "dtype": "float64", "start": 0, "shape": [1, 10_000, 1]}
    header["content"]["cores"] = [core] * 500
    rewrite(path, header, {"float64": np.ones(10_000)})
    assert_refused(path, "more data than the file has")


def test_absurd_containers(path):
    header, members = opened("mps")
    rewrite(path, "[" * 100_000, {})
    assert_refused(path, "is damaged")
    rewrite(path, header, members | {"float64": np.zeros(2**20)}, np.savez_compressed)
    assert_refused(path, "is compressed")
    rewrite(path, header, members | {"float64": np.array([print])})
    assert_refused(path, "not a flat array of float64")

    rewrite(path, header, {})
    claim = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    np.lib.format.write_array_header_1_0(claim, layout)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("float64.npy", claim.getvalue())
    assert_refused(path, "claims a size")

    whole = (FIXTURES / "mps.npz").read_bytes()
    entry, end = whole.rindex(b"PK\x01\x02"), whole.rindex(b"PK\x05\x06")
    for size_field in (entry + 20, entry + 24, entry + 42, end + 12, end + 16):
        data = bytearray(whole)
        struct.pack_into("<I", data, size_field, 2**32 - 2)
        path.write_bytes(data)
        assert_refused(path, "is damaged")


def corrupted(data, rng):
    data = bytearray(data)
    # Checksums guard the members, so aim at the two ends, where the zip structure lies, as well.
    low, high = [(0, len(data)), (0, 200), (len(data) - 250, len(data))][rng.integers(3)]
    at, span = rng.integers(low, high), rng.integers(1, 20)
    match rng.integers(6):
        case 0:
            data[at] ^= 1 << rng.integers(8)
        case 1:
            data[at : at + span] = rng.bytes(span)
        case 2:
            data[at : at + span] = [int(rng.choice([0x00, 0x7F, 0xFF]))] * span
        case 3:
            del data[at : at + span]
        case 4:
            data[at:at] = bytes(span)
        case 5:
            del data[at:]
    return data


@pytest.mark.slow
def test_a_thousand_corruptions_give_the_object_or_a_verdict(path):
    rng, files, refused = np.random.default_rng(0), sorted(FIXTURES.iterdir()), 0
    originals = [(file.read_bytes(), tn.load(file)) for file in files]
    for trial in range(1000):
        data, original = originals[trial % len(files)]
        path.write_bytes(corrupted(data, rng))
        result = load_within(path, 2**20)
        if isinstance(result, ValueError):
            refused += 1
            assert any(verdict in str(result) for verdict in VERDICTS)
        else:
            assert_same(result, original)
    assert 800 < refused < 1000


def places(record, route=()):
    items = record.items() if isinstance(record, dict) else enumerate(record)
    for key, item in items:
        yield (*route, key)
        if isinstance(item, dict | list):
            yield from places(item, (*route, key))


def assert_edits_are_sound(path, original, members):
    """Check 25 random edits of a header, and return the objects that still load."""
    rng, loaded = np.random.default_rng(0), []
    routes = list(places(original))
    values = [None, -1, 0, 1, 3, 10**18, 1e308, "", "tuple", [], [10**12], {}, True]
    for _ in range(25):
        header = json.loads(json.dumps(original))
        *route, key = routes[rng.integers(len(routes))]
        functools.reduce(operator.getitem, route, header)[key] = values[rng.integers(len(values))]
        rewrite(path, header, members)
        result = load_within(path, 2**20)
        if isinstance(result, ValueError):
            assert any(verdict in str(result) for verdict in VERDICTS)
        else:
            assert repr(round_trip(path, result)) == repr(result)
            loaded.append(result)
    return loaded


@pytest.mark.parametrize("name", [*OBJECTS, "checkpoint"])
def test_edited_headers_give_a_sound_object_or_a_verdict(name, path):
    assert_edits_are_sound(path, *opened(name))

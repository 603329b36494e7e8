"""Channels from files in every format, and what is refused."""

import pickle
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
from command_support import compare
from scipy import io, sparse, stats
from support import gaussian

from sionna_mbdf.studies.channel_files.matrices import read

H = gaussian(np.random.default_rng(0), 300, 4, 2).astype(np.complex64)
MATLABS = H.transpose(1, 2, 0)


def parts(h):
    return np.stack([h.real, h.imag], axis=-1)


def cells(arrays):
    found = np.empty((1, len(arrays)), object)
    for i, array in enumerate(arrays):
        found[0, i] = array
    return found


def structs(arrays):
    found = np.empty((1, len(arrays)), [("H", object), ("snr", object), ("by", object)])
    for i, array in enumerate(arrays):
        found[0, i] = array, 3.0, "me"
    return found


TABLE = object()


def save_v73(path, **variables):
    """As MATLAB does: HDF5 behind a header, with reversed axes and records for complex numbers."""

    def write(name, value):
        kind = "char" if isinstance(value, str) else "table" if value is TABLE else "double"
        if getattr(value, "dtype", None) == np.bool_:
            kind, value = "logical", value.astype(np.uint8)
        array = np.frombuffer(value.encode("utf-16-le"), "<u2") if kind == "char" else value
        array = np.atleast_2d(np.arange(6, dtype="u4") if value is TABLE else array).T
        if array.dtype.names:
            file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field in array.dtype.names:
                del write(f"{name}/{field}", value[field]).attrs["MATLAB_class"]
            return None
        if array.dtype == object:
            held = [write(f"#refs#/{name}{i}", x).ref for i, x in enumerate(array.flat)]
            kind, array = "cell", np.array(held, h5py.ref_dtype).reshape(array.shape)
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v5_table(path, **variables):
    """An object H of class table beside `variables`: an opaque matrix that holds six integers."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    numbers = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    names = b"".join(element(1, text) for text in (b"H", b"MCOS", b"table"))
    io.savemat(path, variables)
    with open(path, "ab") as file:
        file.write(element(14, flags(17) + names + element(14, numbers + element(6, bytes(24)))))


def save_h5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_octave(path, **variables):
    """As `save -hdf5` does: a group for each variable, with its type and its reversed value."""

    def write(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, dict | list):
            is_cell, inner = isinstance(value, list), group.create_group("value")
            group["type"] = np.bytes_("cell" if is_cell else "scalar struct")
            if is_cell:
                inner["dims"], value = [len(value), 1], {f"_{i}": x for i, x in enumerate(value)}
            for field, part in value.items():
                write(inner, field, part)
        elif value.dtype == bool:
            group["type"], group["value"] = np.bytes_("bool matrix"), value.T.astype(float)
        else:
            group["type"], group["value"] = (
                np.bytes_("complex matrix"),
                records(value.T, "real,imag"),
            )

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            write(file, name, value)


def records(h, names, *more):
    return np.rec.fromarrays([h.real, h.imag, *more], names=names)


MASK = np.abs(MATLABS) > 1

WRITERS = {
    "octave.h5": lambda p: save_octave(p, H=MATLABS, mask=MASK),
    "octave.mat": lambda p: save_octave(p, run={"G": MATLABS}),
    "octave cells.h5": lambda p: save_octave(p, H=list(H)),
    "v73 renamed.h5": lambda p: save_v73(p, H=MATLABS),
    "h5py renamed.mat": lambda p: save_h5(p, H=H),
    "i and q.npy": lambda p: np.save(p, records(H, "i,q")),
    "q before i.npy": lambda p: np.save(p, np.rec.fromarrays([H.imag, H.real], names="Q,I")),
    "i and q.h5": lambda p: save_h5(p, H=records(H, "I,Q")),
    "i and q.mat": lambda p: io.savemat(p, {"H_I": MATLABS.real, "H_Q": MATLABS.imag}),
    "capitals.npz": lambda p: np.savez(p, G=records(H, "Re,Im,valid", H != 0)),
    "logical.mat": lambda p: io.savemat(p, {"G": MATLABS, "mask": MASK, "s": {"used": MASK}}),
    "v73 logical.mat": lambda p: save_v73(p, G=MATLABS, mask=MASK),
    "plain.npy": lambda p: np.save(p, H),
    "double.npy": lambda p: np.save(p, np.asfortranarray(H.astype(">c16"))),
    "parts.npy": lambda p: np.save(p, parts(H)),
    "other order.npy": lambda p: np.save(p, MATLABS),
    "more.npz": lambda p: np.savez_compressed(p, h=H, snr=np.arange(5), about={"by": "me"}),
    "v5.mat": lambda p: io.savemat(p, {"H": MATLABS, "fc": 3.5e9, "snr": [1, 2], "by": "me"}),
    "struct.MAT": lambda p: io.savemat(p, {"data": {"H": MATLABS}}, False, do_compression=True),
    "parts.mat": lambda p: io.savemat(p, {"H": parts(MATLABS)}),
    "other order.mat": lambda p: io.savemat(p, {"H": H}),
    "v73.mat": lambda p: save_v73(p, H=MATLABS, fc=3.5e9, by="me"),
    "cells.mat": lambda p: io.savemat(p, {"H": cells(H), "fc": 3.5e9, "by": cells(["a", "b"])}),
    "structs.mat": lambda p: io.savemat(p, {"run": structs(H), "fc": 3.5e9}),
    "v73 cells.mat": lambda p: save_v73(p, G=cells(H), fc=3.5e9),
    "v73 structs.mat": lambda p: save_v73(p, run=structs(H), fc=3.5e9),
    "r and i.mat": lambda p: io.savemat(p, {"H_r": MATLABS.real, "H_i": MATLABS.imag}),
    "re and im.npz": lambda p: np.savez(p, Re_G=H.real, Im_G=H.imag, fr=1.0, fi=2.0),
    "plain.h5": lambda p: save_h5(p, **{"run/H": H, "fc": 3.5e9, "by": "me"}),
    "parts.hdf5": lambda p: save_h5(p, **{"H/real": H.real, "H/imag": H.imag}),
    "v73 parts.mat": lambda p: save_v73(p, H=parts(MATLABS)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_channels(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read(tmp_path / name)
    np.testing.assert_allclose(found.h, H / np.sqrt(np.mean(np.abs(H) ** 2)), rtol=1e-6)
    assert found.digest == read(H).digest
    np.testing.assert_array_equal(read(tmp_path / name, normalize=False).h, H)


def test_the_format_decides_the_order_unless_something_says_otherwise(tmp_path):
    cube = H[:3, :, :].repeat(2, axis=2)[:, :, :2]
    np.save(tmp_path / "h.npy", cube)
    io.savemat(tmp_path / "h.mat", {"H": cube})
    assert read(tmp_path / "h.npy").h.shape == (3, 4, 2)
    assert read(tmp_path / "h.mat").h.shape == (2, 3, 4)
    assert read(tmp_path / "h.mat", streams=2).h.shape == (3, 4, 2)
    assert read(tmp_path / "h.npy", axes="[n,k,m]").h.shape == (3, 2, 4)
    assert read(MATLABS[..., :50]).h.shape == (50, 4, 2)
    grid = read(H.reshape(30, 10, 4, 2).transpose(0, 2, 3, 1), axes="NMKN", normalize=False)
    np.testing.assert_array_equal(grid.h, H)


def test_axes_in_doubt_are_read_plausibly_and_point_to_the_flag(tmp_path):
    def matlabs(array):
        io.savemat(tmp_path / "h.mat", {"H": array})
        found = read(tmp_path / "h.mat")
        return found.h.shape, "--channel-axes" in found.account

    assert matlabs(H[:100, :2]) == ((100, 2, 2), True)
    assert matlabs(H.reshape(60, 4, 10)) == ((10, 60, 4), True)
    assert matlabs(MATLABS) == ((300, 4, 2), False)
    assert matlabs(cells(H.real.reshape(-1, 40, 2)[:2])) == ((2, 40, 2), False)


def test_sionnas_layout_has_two_axes_for_the_streams():
    sionnas = H[:3, :, :].repeat(2, axis=2) * np.arange(1, 5)
    stored = sionnas.transpose(1, 2, 0).reshape(1, 4, 2, 2, 1, 3)
    np.testing.assert_array_equal(read(stored, axes="NMKKNN", normalize=False).h, sionnas)


def test_zero_matrices_and_streams_are_counted():
    h = H.copy()
    h[:7], h[10:13, :, 1], h[20, 0] = 0, 0, 0
    assert "7 of the 300 matrices and 3 of the 586 streams in the others" in read(h).account
    assert "zero" not in read(H).account
    np.testing.assert_array_equal(h[21:], H[21:])  # the caller's array is not scaled


def test_an_hdf5_file_that_does_not_say_what_wrote_it_points_to_the_flag(tmp_path):
    save_h5(path := tmp_path / "h.h5", H=MATLABS.T)  # as by MATLAB's h5write
    assert "reverse the axes" in read(path).account and "--channel-axes" in read(path).account
    found = read(path, axes="NKM", normalize=False)
    assert np.array_equal(found.h, H) and "axes" not in found.account
    save_octave(path, H=MATLABS)
    assert "axes" not in read(path).account
    assert "--channel-axes" in read(H.transpose(0, 2, 1)).account  # more streams than antennas


def test_a_letter_that_is_left_out_has_size_one(tmp_path):
    io.savemat(path := tmp_path / "h.mat", {"H": cells(H)})
    found = read(path, axes="MNN", normalize=False).h
    np.testing.assert_array_equal(found, H.transpose(2, 0, 1).reshape(600, 4, 1))
    with pytest.raises(ValueError, match="one letter for each of the 3 axes"):
        read(path, axes="MN")


@pytest.mark.parametrize("save", [save_v73, lambda p, **x: io.savemat(p, x)])
def test_matlabs_axes_of_size_one_and_small_whole_numbers_are_kept(tmp_path, save):
    save(path := tmp_path / "h.mat", H=MATLABS[:, :1])
    np.testing.assert_array_equal(read(path, normalize=False).h, H[..., :1])
    save(path, H=np.eye(3, dtype=np.uint8))
    np.testing.assert_array_equal(read(path, normalize=False).h, [np.eye(3)])


@pytest.mark.parametrize(
    ("name", "key", "write"),
    [
        ("h.h5", "run/H", lambda p, big: save_h5(p, **{"run/H": H, "run/big": big})),
        ("h.h5", "H", lambda p, big: save_h5(p, H_r=H.real, H_i=H.imag, big=big)),
        ("h.h5", None, lambda p, big: save_h5(p, H=H, big=big)),
        ("h.h5", "H.value", lambda p, big: save_octave(p, H=MATLABS, big=big)),
        ("h.mat", "H", lambda p, big: save_v73(p, H=MATLABS, big=big)),
        ("h.mat", "run.H", lambda p, big: io.savemat(p, {"big": big, "run": {"H": MATLABS}})),
        ("h.npz", "H", lambda p, big: np.savez(p, H=H, big=big)),
    ],
)
def test_only_the_chosen_array_is_read(tmp_path, name, key, write):
    write(tmp_path / name, big := np.ones(10**6, complex))
    tracemalloc.start()
    try:
        np.testing.assert_array_equal(read(tmp_path / name, key=key, normalize=False).h, H)
        assert tracemalloc.get_traced_memory()[1] < big.nbytes / 4
    finally:
        tracemalloc.stop()


def test_a_wrong_key_gets_the_names_in_the_file(tmp_path):
    io.savemat(tmp_path / "h.mat", {"G_r": MATLABS.real, "G_i": MATLABS.imag})
    assert read(tmp_path / "h.mat", key="G").digest == read(H).digest
    with pytest.raises(ValueError, match=r"channel_key.*'G'.*got 'F'"):
        read(tmp_path / "h.mat", key="F")


def test_path_loss_is_reported_and_can_be_removed(tmp_path):
    unit = H / np.sqrt(np.mean(np.abs(H) ** 2, axis=(1, 2), keepdims=True))
    gains = np.repeat([1e-5, 1e-6, 1e-7], 100)[:, None, None]  # the mean power is at -104.7 dB
    account = read(unit * gains).account
    assert "between -35.3 and +4.7 dB" in account and "median matrix is 15.3 dB" in account
    assert "Warning" not in read(H[:, :1, :1]).account
    gains[0] = unit[0] = 0
    each = read(unit * gains, normalize="each")
    np.testing.assert_allclose(each.h, unit, rtol=1e-5)
    assert "median" not in each.account and each.digest != read(unit * gains).digest
    with pytest.raises(ValueError, match=r"normalize.*'each'"):
        read(H, normalize="all")

    np.save(tmp_path / "h.npy", np.array([1, 1e-3j]).reshape(2, 1, 1))
    flags = "--modulation qpsk --code none --detectors lmmse --snr 6 --batch-size 20000"
    result = compare(tmp_path, f"{flags} --normalize-each --channel {tmp_path / 'h.npy'}")
    low, high = result.curves["lmmse"][6].interval("ber", 0.999)
    assert low < stats.norm.sf(np.sqrt(10**0.6)) < high


@pytest.mark.torch
@pytest.mark.parametrize("key", [None, "H"])
def test_a_file_of_torch_save_is_named_with_the_way_out(tmp_path, key):
    import torch

    torch.save({"H": torch.as_tensor(H)}, tmp_path / "h.pt")
    with pytest.raises(ValueError, match=r"torch\.save.*numpy\.save"):
        read(tmp_path / "h.pt", key=key)


def test_a_large_file_is_in_memory_about_once(tmp_path):
    np.save(tmp_path / "h.npy", np.tile(H, (2000, 1, 1)))
    tracemalloc.start()
    try:
        read(tmp_path / "h.npy")
        assert tracemalloc.get_traced_memory()[1] < 1.5 * 2000 * H.nbytes
    finally:
        tracemalloc.stop()


def test_single_and_real_matrices():
    for array in (H[0], parts(H[0])):
        np.testing.assert_array_equal(read(array, normalize=False).h, H[:1])
    np.testing.assert_array_equal(read(H.real, normalize=False).h, H.real)
    assert np.mean(np.abs(read(H.astype(complex) * 1e-200).h) ** 2) == pytest.approx(1)


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("h.npz", lambda p: np.savez(p, a=H, b=H), r"several arrays, a \[300, 4, 2\], b .*-key"),
        ("h.npy", lambda p: np.save(p, np.where(H[5, 1, 0] == H, np.nan, H)), r"NaN.*\[5, 1, 0\]"),
        ("h.npy", lambda p: np.save(p, H[:, 0, 0]), "wrong rank"),
        ("h.npy", lambda p: np.save(p, H.reshape(30, 10, 4, 2)), "wrong rank"),
        ("h.npy", lambda p: np.save(p, H[:0]), "is empty"),
        ("h.npy", lambda p: np.save(p, 0 * H), "only zeros"),
        ("h.npy", lambda p: np.save(p, H.real[:100]), "one complex matrix or several real"),
        ("h.npy", lambda p: np.save(p, H.reshape(-1, 8)), "at most 256 antennas"),
        ("h.npy", lambda p: np.save(p, np.array([Bomb()])), "never unpickled"),
        ("h.npz", lambda p: np.savez(p, h=np.array([Bomb()])), "never unpickled"),
        ("h.npy", lambda p: p.write_bytes(pickle.dumps(Bomb())), "is a pickle"),
        ("h.mat", lambda p: io.savemat(p, {"G": cells([H[0], 1]), "fc": 1}), "'G' .*unequal"),
        ("h.mat", lambda p: io.savemat(p, {"G": cells([H[0], 1]), "xy": np.eye(3)}), "G .cells of"),
        ("h.mat", lambda p: io.savemat(p, {"H": sparse.eye(2), "snr": [1, 2]}), "'H' .*sparse"),
        ("h.mat", lambda p: io.savemat(p, {"H": [], "fc": 3.5e9}), "'H' .*is empty"),
        ("h.mat", lambda p: io.savemat(p, {"H": H[0, 0], "xy": np.eye(3)}), "several arrays"),
        ("h.mat", lambda p: io.savemat(p, {"fc": 3.5e9, "by": "me"}), "no matrix"),
        ("h.mat", lambda p: save_v5_table(p, fc=3.5e9), "'H' .*a MATLAB table"),
        ("h.mat", lambda p: save_v73(p, H=TABLE, fc=3.5e9), "'H' .*a MATLAB table"),
        ("h.mat", lambda p: io.savemat(p, {"H": np.ones((2, 65, 3), complex)}), "--channel-axes"),
        ("h.mat", lambda p: io.savemat(p, {"H": MASK}), "no array of numbers"),
        ("h.mat", lambda p: p.touch(), "is empty"),
        ("h.csv", lambda p: p.write_text("1,2"), "not a .npy, .npz, .mat or .h5"),
    ],
)
def test_a_bad_file_gets_one_line_with_the_cause(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path / name)
    assert name in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "name", ["plain.npy", "more.npz", "v5.mat", "struct.MAT", "v73.mat", "plain.h5"]
)
@pytest.mark.parametrize("kept", [20, 3000])
def test_a_file_cut_short_is_named(tmp_path, name, kept):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def test_the_content_decides_the_counts_and_the_name_does_not(tmp_path):
    gains = np.array([1, 3j]).reshape(2, 1, 1)
    np.save(tmp_path / "a.npy", gains)
    save_v73(tmp_path / "b.mat", H=gains.transpose(1, 2, 0), other=np.eye(2))
    flags = "--modulation qpsk --code none --detectors lmmse --snr 6 --batch-size 20000 --channel"
    first = compare(tmp_path / "a", f"{flags} {tmp_path / 'a.npy'}")
    low, high = first.curves["lmmse"][6].interval("ber", 0.999)
    assert low < np.mean(stats.norm.sf(np.sqrt(10**0.6 * np.array([1, 9]) / 5))) < high
    second = compare(tmp_path / "b", f"{flags} {tmp_path / 'b.mat'} --channel-key H")
    assert second.curves == first.curves
    np.save(tmp_path / "a.npy", np.ones((2, 1, 1), complex))
    changed = compare(tmp_path / "a", f"{flags} {tmp_path / 'a.npy'}")
    assert changed.curves["lmmse"][6].ber < first.curves["lmmse"][6].ber / 2

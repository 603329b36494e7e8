"""Channels from files in every format, and what is refused."""

import pickle

import h5py
import numpy as np
import pytest
from command_support import compare
from scipy import io, stats
from support import gaussian

from sionna_mbdf.studies.links.channel_files import read

H = gaussian(np.random.default_rng(0), 300, 4, 2).astype(np.complex64)
MATLABS = H.transpose(1, 2, 0)


def parts(h):
    return np.stack([h.real, h.imag], axis=-1)


def save_v73(path, **variables):
    """As MATLAB does: HDF5 behind a header, with reversed axes and records for complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "char" if isinstance(value, str) else "double"
            array = np.frombuffer(value.encode("utf-16-le"), "<u2") if kind == "char" else value
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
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
        ("h.mat", lambda p: io.savemat(p, {"H": np.array([H[0], 1], object)}), "join cells"),
        ("h.mat", lambda p: p.touch(), "is empty"),
        ("h.csv", lambda p: p.write_text("1,2"), "not a .npy, .npz or .mat"),
    ],
)
def test_a_bad_file_gets_one_line_with_the_cause(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path / name)
    assert name in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["plain.npy", "more.npz", "v5.mat", "struct.MAT", "v73.mat"])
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

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as shapes

from gerbil_pipeline.store.arrays import pack, read_group, unpack, write_group
from gerbil_pipeline.store.path import DamagedError, StoragePath
from gerbil_pipeline.store.pieces import deal, read_pieces, write_pieces

any_array = shapes.arrays(
    st.sampled_from(["?", "i2", "u1", "u8", "f4", "f8"]), shapes.array_shapes(min_dims=0, max_dims=3, min_side=0)
).flatmap(lambda array: st.sampled_from([array, array.T]))
any_arrays = st.dictionaries(st.sampled_from(["file", "a/b", "zarr.json", "allow_pickle", "é"]), any_array, max_size=3)


def described(arrays):
    return [
        (name, a.dtype, a.shape, a.tobytes(), a.flags.f_contiguous, a.flags.writeable) for name, a in arrays.items()
    ]


@given(any_arrays, st.booleans())
def test_arrays_come_back_with_their_bits_shape_and_memory_order(tmp_path_factory, arrays, compress):
    path = StoragePath.of(tmp_path_factory.mktemp("group"))
    write_group(path, arrays, compress)
    assert described(read_group(path)) == described(arrays)
    assert described(unpack(pack(arrays))) == described(arrays)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


HARMS = {
    "missing": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "flipped": flip,
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("file", ["0/c/0", "zarr.json"])
@pytest.mark.parametrize("compress", [False, True])
def test_a_harmed_group_is_never_read_as_data(tmp_path, harm, file, compress):
    write_group(
        StoragePath.of(tmp_path), {"latents": np.zeros((40, 30), np.float32)}, compress
    )  # all equal to the fill value
    HARMS[harm](tmp_path / file)
    with pytest.raises(DamagedError):
        read_group(StoragePath.of(tmp_path))


@pytest.mark.parametrize("harm", HARMS)
def test_harmed_pieces_and_notes_are_never_read_as_data(tmp_path, harm):
    path = StoragePath.of(tmp_path)
    pieces = write_pieces(path, "rows", {0: pl.DataFrame({"x": range(500)})})
    (path / "note").write_note({"rows": 500})
    HARMS[harm](tmp_path / "rows")
    HARMS[harm](tmp_path / "note")
    assert (path / "note").read_note() is None
    with pytest.raises(DamagedError):
        read_pieces(path, pieces.values())


@given(st.lists(st.integers(0, 300), min_size=1))
def test_each_receiver_gets_its_own_rows_in_order(tmp_path_factory, receivers):
    path = StoragePath.of(tmp_path_factory.mktemp("pieces"))
    frame = pl.DataFrame({"*": receivers, "text": [f"a long text, number {k}" for k in range(len(receivers))]})
    pieces = write_pieces(path, "rows", deal(frame, pl.Series(receivers)))
    assert set(pieces) == set(receivers)
    for receiver, piece in pieces.items():
        assert read_pieces(path, [piece]).rows() == [row for row in frame.rows() if row[0] == receiver]

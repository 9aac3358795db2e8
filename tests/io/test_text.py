"""Text as people save it."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hartlap_like import InputError
from hartlap_like.io.formats import decoding, registry
from hartlap_like.io.sources import Source, memory_guard

TABLE = [[0.5, -1250.0, 3e-7], [1.5, 2.25, 40.0]]


def read(content, **fields):
    Path("f.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    source = Source.parse("data", {"file": "f.txt", **fields})
    return source.chosen_columns(source.read(memory_guard)).values


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -1250 3e-7\n1.5 2.25 40\n",
        "0.5,-1250,3e-7\r\n1.5,2.25,40",
        "0.5, -1250, 3e-7,\r1.5, 2.25, 40,\r",
        "0.5\t-1250\t3e-7\t\n\n1.5\t2.25\t40\t\n\t\t\t\n",
        "sep=;\nx;y;z\n0,5;-1250;3E-07\n1,5;2,25;40\n;;\n",
        "0,5\t-1250\t3e-7\n1,5\t2,25\t40\n",
        "0,5 -1250 3e-7\n1,5 2,25 40\n",
        '"x","y","z"\n"0,5","-1250","3e-7"\n"1,5","2,25","40"\n',
        '"0.5","-1250","3e-7"\n"1.5","2.25","40"\n',
        "Run 7 of 2024, new\n\nk P0 P2\n 5.0D-01 -1.25d+3 3.D-7 # one\n% two\n+1.5 2.25 4.0D1\n",
        ",0.5,\u22121250,3e-7\n,1.5,2.25\u00a0,40\n",
    ],
)
def test_every_layout_of_text_gives_the_table(text):
    np.testing.assert_array_equal(read(text), TABLE)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_encoding_gives_the_table(encoding, pack):
    content = pack("Température à 20°\nx,µ\n1.5,2\n3.5,4\n".encode(encoding))
    np.testing.assert_array_equal(read(content, columns="µ"), [[2], [4]])


@pytest.mark.parametrize(
    "header",
    ["k P0 P2", "# k P0 P2\n# shot noise 3", "# Format: k | P0 | P2\n####", "Title\nk, P0, P2"],
)
def test_every_style_of_header_names_the_columns(header):
    np.testing.assert_array_equal(
        read(f"{header}\n1 2 3\n4 5 6\n", columns=["P2", 0]), [[3, 1], [6, 4]]
    )


def test_a_comment_that_could_pass_for_the_header_is_not_guessed_at():
    with pytest.raises(InputError, match="could each be its header"):
        read("# k P0 P2\n# P0 in Mpc^3\n1 2 3\n4 5 6\n", columns="P0")


@pytest.mark.parametrize("mark", ",\t")
def test_pandas_leaves_its_index_unnamed(mark):
    text = ",k,P\n0,0.5,2.5\n1,1.5,3.5\n".replace(",", mark)
    np.testing.assert_array_equal(read(text, columns="P"), [[2.5], [3.5]])


def test_missing_values_become_nan_and_keep_their_place():
    for text in ("1,,3\n#N/A,5,6\n", "1\t\t3\nNaN\t5\t6\n"):
        np.testing.assert_array_equal(read(text), [[1, np.nan, 3], [np.nan, 5, 6]])


def test_a_column_of_words_keeps_its_place_and_is_no_bin():
    text = "name,K,P\nmock_a,1.5,2\nmock_b,3.5,4\n"
    np.testing.assert_array_equal(read(text), [[1.5, 2], [3.5, 4]])
    np.testing.assert_array_equal(read(text, columns=["k", 2]), [[1.5, 2], [3.5, 4]])


def test_a_column_that_is_named_or_nan_is_no_empty_margin():
    for text in ("k,P0,P2\n,1.5,2\n,3.5,4\n", "nan,1.5,2\nNA,3.5,4\n"):
        np.testing.assert_array_equal(read(text, columns=1), [[1.5], [3.5]])


def test_long_decimals_after_commas_are_read_as_one_column():
    np.testing.assert_array_equal(read("1,52314\n1,87125\n"), [[1.52314], [1.87125]])


def test_fortran_drops_the_letter_of_a_long_exponent():
    np.testing.assert_array_equal(read("1.5-100 2.0D+00\n"), [[1.5e-100, 2]])


def test_an_ambiguous_comma_is_settled_by_the_user():
    with pytest.raises(InputError, match=r"'1,5' may be one number .* or two"):
        read("1,5\n2,25\n")
    np.testing.assert_array_equal(read("1,5\n2,25\n", decimal=","), [[1.5], [2.25]])
    np.testing.assert_array_equal(read("1,5\n2,25\n", decimal="."), [[1, 5], [2, 25]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# a b\n1 2\n3\n5 6\n", "line 3 has 1 values where other lines have 2"),
        ("1 2\n3 4x\n", "line 2: '4x' is not a number"),
        ("1.2O 3\n4 5\n", "line 1: '1.2O' is not a number"),
        ("1 2\n3 4\nTotal 6\n", "line 3: 'Total'"),
        ("1.234,5;2\n3;4\n", "'1.234,5' is not a number"),
        ("1,234\t2\n987\t4\n", "decimals or thousands"),
        ("1\u00a0234.5\n2\u00a0345.5\n", "is not a number"),
        ("1.25e+04\n" * 5 + "1.2", "looks truncated"),
        ("1.25e+04\n" * 5 + "nan\n1.2", "looks truncated"),
        ("", "is empty, so it holds no line of numbers"),
        ("only words\n", "no line of numbers"),
        (b"\x80\x04\x95pickled", "never loaded"),
        (bytes(range(256)), "binary file"),
        (gzip.compress(b"1 2\n" * 1000, mtime=0)[:-12], "damaged or truncated"),
    ],
)
def test_bad_text_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(("cell", "value"), [("nan", np.nan), ("n/a", np.nan), ("inf", np.inf)])
def test_a_last_cell_without_digits_needs_no_end_of_line(cell, value):
    np.testing.assert_array_equal(read("1.25\n" * 5 + cell)[:, 0], [1.25] * 5 + [value])


def test_a_file_of_many_chunks_is_read_whole(monkeypatch, rng):
    for module in (decoding, registry):
        monkeypatch.setattr(module, "CHUNK", 202)
    table = rng.normal(size=(60, 3))
    lines = ["a title"] * 40 + [" ".join(map(repr, row)) for row in table.tolist()]
    np.testing.assert_array_equal(read("\r\n".join([*lines, ""]).encode("utf-16")), table)
    with pytest.raises(InputError, match="line 101: 'x'"):
        read("\r\n".join([*lines, "1 x 2", ""]))


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@given(
    table=arrays(float, st.tuples(st.integers(1, 6), st.integers(2, 5)), elements=NUMBERS),
    dialect=st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ","), ("\t", ",")]
    ),
    exponent=st.sampled_from("eEdD"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    preamble=st.lists(st.sampled_from(["# 1 2", "", "Mesures d'été", "k,P0", "% 3"]), max_size=3),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_table_in_any_dialect_reads_back(table, dialect, exponent, newline, preamble, encoding):
    delimiter, mark = dialect
    cells = [[f"{v:.16e}".replace("e", exponent).replace(".", mark) for v in row] for row in table]
    text = newline.join([*preamble, *(delimiter.join(row) for row in cells), ""])
    np.testing.assert_array_equal(read(text.encode(encoding)), table)


@given(st.binary(max_size=60) | st.text("0123456789.,;eD-+ \t\n\r\"'#xna\u00a0\u0663", max_size=40))
def test_any_content_gives_numbers_or_a_message(content):
    try:
        assert read(content).dtype == float
    except InputError as error:
        assert "damaged" not in str(error) or isinstance(content, bytes)  # noqa: PT017

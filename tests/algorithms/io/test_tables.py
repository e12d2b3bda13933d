import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.io.tables import read_tsv, write_tsv
from ulfdmri.algorithms.io.text import read_text

NUMBERS = st.floats(-1e12, 1e12, allow_nan=False)
WORDS = st.text('aZé;,|"<=\t 1', max_size=6).map(lambda text: f"x{text}x")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.tsv"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_tsv(path, "site")

    return read


@given(
    rows=st.lists(st.tuples(WORDS, st.none() | NUMBERS), min_size=1, max_size=6),
    delimiter=st.sampled_from("\t;,|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    mark=st.sampled_from(".,"),
    title=st.booleans(),
)
def test_every_way_of_saving_gives_the_same_values(
    read, rows, delimiter, ending, encoding, quoting, mark, title
):
    rows, stream = [*rows, ("last", 0.5)], io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerows([["My study"], []] * title + [[" Site ", "fa", ""]])
    for word, number in rows:
        writer.writerows(
            [[word, "" if number is None else repr(number).replace(".", mark)], [""] * 3]
        )
    table = read(stream.getvalue(), encoding)
    assert table.texts("site") == [word for word, _ in rows]
    np.testing.assert_array_equal(table.numbers("fa"), np.array([n for _, n in rows], float))


@given(st.text('site\t,;"\r\n\0 1.e-', max_size=40))
def test_any_text_is_read_or_refused(read, text):
    try:
        table = read(f"site\tfa\n{text}")
        numbers = table.numbers("fa")
    except InputError as error:
        assert "table.tsv" in str(error)
    else:
        assert len(numbers) == len(table.texts("site")) > 0


@given(st.lists(NUMBERS, min_size=1, max_size=5))
def test_written_numbers_come_back(tmp_path_factory, numbers):
    path = tmp_path_factory.getbasetemp() / "written.tsv"
    write_tsv(path, [{"site": "a", "md": number} for number in numbers])
    np.testing.assert_allclose(read_tsv(path, "site").numbers("md"), numbers, rtol=1e-7)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1.234", "12.345,6"], [1234, 12345.6]),
        (["1\u00a0234,5", "\u22127E-4", "#N/A"], [1234.5, -7e-4, np.nan]),
    ],
)
def test_the_decimal_mark_comes_from_the_other_cells(read, cells, expected):
    table = read("site;v\n" + "".join(f"a;{cell}\n" for cell in cells))
    np.testing.assert_array_equal(table.numbers("v"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site;v\na;1,234\n", "line 2 has '1,234' under v, which may be 1234 or 1.234"),
        ("site\tv\na\t1\n\nb\t0.4x\n", "line 4 has '0.4x' under v, which is no number"),
        ("site,v\na,0,5\n", "line 2 has '5' in a column without a name"),
        ("site\tv\tv\na\t1\t2\n", "two columns named v"),
        ("centre\tv\na\t1\n", r"no column site \(found: centre, v\)"),
        ('site\tv\n"a\t1\nb\t2\n', "quotation marks"),
        ("site\tv\n", "no row below"),
        ("site\tv\nOslo\t1\noslo\t2\n", "line 3 has 'oslo' under site, and an earlier one 'Oslo'"),
    ],
)
def test_doubtful_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        table = read(text)
        table.labels("site"), table.numbers("v")


@pytest.mark.parametrize("text", ["900 0 900", "0 °\r\n", "0 €5\r\n", "site\tZürich\n", ""])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_short_texts_are_decoded_exactly(tmp_path, caplog, text, encoding):
    (tmp_path / "text").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "text") == text and not caplog.records

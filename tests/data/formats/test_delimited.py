"""CSV and TSV, as programs write them and as spreadsheets save them."""

import csv
import io
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.prepare import prepare
from dstorm.data.preparation.transform import read_new_rows

CLEAN = "size,town,label\n1234.5,Zürich,yes\n-2.25,Bern,no\n3,Bern,yes\n"
INPUTS = [[1234.5, 0, 1], [-2.25, 1, 0], [3, 1, 0]]
FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("2.25", "2,25"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "   "),
    "title": "Label,,\nExported 1 May, by hand\n,,\n" + CLEAN,
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "comments": "# made by a script\n# " + CLEAN.replace("3,", "# a remark\n3,"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing delimiter": CLEAN.replace("yes", "yes,").replace("no", "no,"),
    "footer": CLEAN + "Total,,3\nSource: a survey\n",
    "joined files": CLEAN.replace("3,Bern", "\ufeffsize,town,label\n3,Bern"),
    "case": ' SIZE ,Town,"Label"\n1234.5,ZU\u0308RICH,yes\n-2.25, bern\xa0,no\n3,Bern,YES \n',
    "formatted": 'size,town,label\n"$1,234.50",Zürich,yes\n(2.25),Bern,no\n300%,Bern,yes\n',
    "typeset": "size;town;label\n1\u202f234,5 €;Zürich;yes\n−2,25;Bern;no\n+3E0;Bern;yes\n",
    "ledger": CLEAN.replace("-2.25", "2.25-").replace("1234", "1'234"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_gives_the_clean_result(load, write, form):
    dataset = load(FORMS[form], target="label")
    assert dataset.train_inputs.tolist() == dataset.test_inputs.tolist() == INPUTS
    assert (dataset.classes, dataset.train_targets.tolist()) == (["no", "yes"], [1, 0, 1])
    clean = load(CLEAN, test=FORMS[form], target="label")
    assert clean.digest == dataset.digest
    assert read_new_rows(clean.preparation, write("new", FORMS[form])).tolist() == INPUTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1,500;a\n2;b\n", "line 2: '1,500'.*set `decimal"),
        ("x;y\n1.500;a\n2;b\n", "line 2: '1.500'.*set `decimal"),
        ('x,y\n"1,500",a\n2,b\n', "set `decimal"),
        ("x;y\n1,5;a\n2.5;b\n", "line 2.*decimal comma.*line 3.*decimal point"),
        ("x,y\n1,a\n2,5,b\n3,a\n", "line 3 has 3 cells"),
        ("x,z,y\n1,2,a\n2,3,b\n4,5", "line 4 has 2 cells"),
        ('x,y\n1,a\n2,"b\n3,a\n4,b\n', "line 3 opens a quote"),
        ('x,y\n1,a\n2,b\n3,"a\n4,b\n', "line 4 opens a quote"),
        ("x,y\n1,a\n2,b\n#DIV/0!,a\n", "line 4: '#DIV/0!'.*`missing_values`"),
        ("x,y\n1,a\ninf,b\n", "line 3.*infinite"),
        ("x,y\n1,a\n1e60,b\n", "line 3.*too large"),
        ("x,x,y\n1,2,a\n", "two columns called 'x'"),
        ("x,yy\n1,a\n", "no column 'y'.*did you mean 'yy'"),
        ("x,y\n", "no rows"),
        (" \n", "is empty"),
        ("<!DOCTYPE html><html>", "not data"),
    ],
)
def test_faults_are_named(load, content, message):
    with pytest.raises(DstormError, match=message):
        load(content, target="y")


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.5), (".", 1500)])
def test_decimal_settles_what_is_ambiguous(load, decimal, value):
    assert load("x;y\n1,500;a\n2;b\n", target="y", decimal=decimal).train_inputs[0, 0] == value


def test_the_wrong_decimal_mark_does_not_turn_numbers_into_categories(load):
    with pytest.raises(DstormError, match=r"'1\.5'.*not a number"):
        load("x;y\n1.5;a\n2.5;b\n", target="y", decimal=",")


def test_the_training_file_settles_the_test_files_decimal_mark(load):
    dataset = load("x;y\n1,5;a\n2;b\n", test="x;y\n1,500;a\n", target="y")
    assert dataset.test_inputs.tolist() == [[1.5]]


def test_without_a_header_no_row_is_lost(load):
    dataset = load("5,,,a\n4,2,7,b\n3,4,9,a\n", target=4)
    assert dataset.test_inputs.tolist() == [[5, 3, 8], [4, 2, 7], [3, 4, 9]]
    words = load("u,a\nv,b\n", target=2, header_line=0)
    assert words.train_inputs.tolist() == [[1, 0], [0, 1]]


def test_a_label_may_equal_its_columns_name_beside_a_pandas_index(load):
    rows = "".join(f"{n},{n % 3},{'spam' if n % 2 else 'ham'}\n" for n in range(6))
    dataset = load(",x,spam\n" + rows, target="spam")
    assert dataset.train_inputs.ravel().tolist() == [0, 1, 2, 0, 1, 2]


def test_row_numbers_as_r_writes_them(load):
    rows = "".join(f'"{n}" {n % 2 / 2} "{"ab"[n % 2]} c"\n' for n in range(1, 6))
    dataset = load('"x" "y"\n' + rows, target="y")
    assert dataset.train_inputs.ravel().tolist() == [0.5, 0, 0.5, 0, 0.5]


def test_a_quoted_cell_may_hold_lines_and_delimiters(load):
    dataset = load('x,y\n1,"a, b\nc, d\ne" \n2,f\n', target="y")
    assert dataset.classes == ["a, b c, d e", "f"]


def test_columns_may_be_named_by_numbers(load, write):
    dataset = load("400,410,y\n1,2,a\n3,4,b\n", target="y")
    new = write("new", "410,400\n6,5\n")
    assert read_new_rows(dataset.preparation, new).tolist() == [[5, 6]]


def test_total_is_a_category_within_the_table(load):
    dataset = load("kind,x,y\nTotal,1,a\npart,2,b\nTotal,3,a\n", target="y")
    assert dataset.train_inputs[:, 2].tolist() == [1, 2, 3]


def prepared(content, **options):
    with TemporaryDirectory() as folder:
        Path(folder, "f").write_bytes(content)
        return prepare(DataSettings.parse({"train": "f", "test": "f", **options}), Path(folder))


@settings(max_examples=60)
@given(
    values=st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=8),
    tail=st.text('aé ,;"|\n', max_size=5),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    title=st.sampled_from([[], [["Results, 2024"], []], [["Run", 7, ""], ["", "", ""]]]),
    blank=st.booleans(),
)
@pytest.mark.slow
def test_what_a_spreadsheet_writes_is_read_back(
    values, tail, delimiter, decimal, quoting, encoding, title, blank
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([*title, ["X", "Twice x", "Y"]])
    for place, value in enumerate(values):
        numbers = [f"{value / part:.2f}".replace(".", decimal) for part in (4, 2)]
        writer.writerows([[*numbers, "pq"[place % 2] + tail], *[[]] * blank])
    dataset = prepared(text.getvalue().encode(encoding), target="y")
    assert dataset.train_inputs.tolist() == [[value / 4, value / 2] for value in values]
    assert dataset.train_targets.tolist() == [place % 2 for place in range(len(values))]
    assert dataset.classes == [" ".join((letter + tail).split()) for letter in "pq"]


ARFF = "@relation r\n@attribute x real\n@attribute label {a,b}\n@data\n1,'a'\n{0 2,1 b}\n3,b\n"


@settings(max_examples=150)
@given(
    start=st.sampled_from([CLEAN, FORMS["typeset"], ARFF, "+1 1:2 3:4\n-1 2:0.5\n"]),
    edits=st.lists(
        st.tuples(
            st.integers(0, 99), st.integers(0, 3), st.text(",;:.\"'\n {}%#-e19?\\", max_size=3)
        ),
        max_size=3,
    ),
)
@pytest.mark.slow
def test_a_damaged_file_gives_finite_numbers_or_a_message(start, edits):
    for place, length, insert in edits:
        place %= len(start)
        start = start[:place] + insert + start[place + length :]
    with suppress(DstormError):
        assert np.isfinite(prepared(start.encode(), target="label").train_inputs).all()

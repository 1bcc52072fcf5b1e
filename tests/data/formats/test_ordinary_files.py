"""Public data sets have these forms. Each has its right values here."""

import bz2
import gzip
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as matrix_files
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.csv import arrow
from dstorm.data.formats.csv.delimited import read_delimited
from dstorm.data.formats.data_file import DataFile
from dstorm.data.preparation.prepare import prepare_table
from dstorm.data.preparation.transform import read_new_rows

X = np.array([[0.5, 0, 3], [0, -2, 0], [1, 0, 0.25], [4, 5, 6]])
Y = np.array([2, 1, 2, 1])


def saved(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def arff(kind, values, classes="{p,q}"):
    labels = classes.strip("{}").split(",")
    rows = "".join(f"{value},{labels[n % len(labels)]}\n" for n, value in enumerate(values))
    return f"@relation r\n@attribute x {kind}\n@attribute c {classes}\n@data\n{rows}"


def column(name, values):
    rows = (f'"{value}",{n % 3 / 2},{n % 2}\n' for n, value in enumerate(values))
    return f"{name},x,y\n" + "".join(rows)


@pytest.mark.parametrize("levels", ["hid,hId,hod", "1.1,1.10,2", "NA,EU,null", "007,7,8"])
def test_declared_levels_stay_apart_in_every_file(load, write, levels):
    values = levels.split(",")
    dataset = load(arff(f"{{{levels}}}", values, f"{{{levels}}}"))
    assert sorted(dataset.classes) == sorted(values)
    assert [dataset.classes[place] for place in dataset.test_targets] == values
    assert (dataset.train_inputs == np.eye(3)[dataset.train_targets]).all()
    new = read_new_rows(dataset.preparation, write("new", "x\n" + "\n".join(values)))
    assert (new == dataset.train_inputs).all()
    frame = pd.DataFrame({"x": values, "c": values}, dtype="category")
    assert load(frame.to_parquet(), target="c").digest == dataset.digest


def test_the_studys_own_mark_for_missing_beats_a_declared_level(load):
    dataset = load(arff("{a,b,none}", ["a", "b", "none"]), missing_values="none")
    assert dataset.train_inputs.tolist() == [[1, 0], [0, 1], [0, 0]]
    with pytest.raises(DstormError, match="'HID' is not among"):
        load(arff("{hid,hId}", ["hid", "HID"]))


def test_declared_types_beat_the_look_of_the_values(load):
    days = [*map(str, range(24)), "0"]
    assert load(arff(f"{{{','.join(days[:24])}}}", days)).shape == [24]
    codes = ["007", "7", "12", "7"]
    frame = pd.DataFrame({"x": codes, "c": list("pqpq")})
    for dataset in load(arff("string", codes)), load(frame.to_parquet(), target="c"):
        assert dataset.train_inputs.argmax(1).tolist() == [0, 1, 2, 1]
        assert "declared as text" in dataset.notes[0]


@pytest.mark.parametrize("gap", [" ", "\t", " \t ", ", ", " ,"])
@pytest.mark.parametrize("end", ["", ",", " % why"])
def test_arff_rows_as_weka_splits_them(load, gap, end):
    rows = [["1.5", "?", "'a b'"], ["2", "4", "c"], ["3", "6", "c"]]
    header = "@relation r\n@attribute x real\n@attribute z real\n@attribute c {'a b' c}\n@data\n"
    dataset = load(header + "".join(gap.join(row) + end + "\n" for row in rows))
    assert dataset.train_inputs.tolist() == [[1.5, 5], [2, 4], [3, 6]]
    assert dataset.classes == ["a b", "c"]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("t", [f"{['PC ', 'A/5 ', '', '', ''][n % 5]}{n * 977}" for n in range(40)]),
        ("t", [f"{'C' * (n % 13 == 0)}{536365 + n}" for n in range(40)]),
        ("t", [f"{n + 1}{'ABCDEF'[n % 6]}" for n in range(40)]),
        ("t", [f"10.0.{n}.{n * 3}" for n in range(40)]),
        ("t", [f"{70000 + n * 7}X" for n in range(40)]),
        ("order no", [f"{n}b" for n in range(40)]),
    ],
)
def test_codes_are_left_out_unless_they_are_asked_for(load, name, values):
    dataset = load(column(name, values), target="y")
    assert dataset.shape == [1] and f"left out the column '{name}'" in dataset.notes[0]
    assert load(column(name, values), target="y", categorical=name).shape == [41]


@pytest.mark.parametrize(
    "values",
    [
        [*range(30), "1O"],
        [*range(30), "12 kg", "13 kg"],
        [*range(30), "<5", ">90"],
        [*range(30), "#DIV/0!", "#DIV/0!"],
        [0, 1] * 15 + ["l"],
        [0, 1] * 15 + ["-", "-"],
        [f"{n}k" for n in range(30)],
    ],
)
def test_broken_numbers_are_still_no_codes_or_levels(load, values):
    with pytest.raises(DstormError, match="`categorical` or `drop`"):
        load(column("mass", values), target="y")


@pytest.mark.parametrize("last", ["5more", "more", "3+"])
def test_a_few_levels_are_categories(load, last):
    dataset = load(column("doors", [2, 3, 4, last] * 5), target="y")
    assert dataset.shape == [5] and (dataset.train_inputs[:, :4].sum(0) == 5).all()


@pytest.mark.parametrize("name", ["rownames", "RowNumber", "S.No.", "obs", "case", "PatientNo"])
def test_a_row_number_gets_the_note_about_ids(load, name):
    assert "looks like a row id" in load(column(name, [3, 40, 7, 900]), target="y").notes[0]


def test_test_labels_with_a_final_full_stop(load):
    dataset = load("1, <=50K\n2, >50K\n", test="|1x3 more\n3, >50K.\n4, <=50K.\n", target=2)
    assert (dataset.classes, dataset.test_targets.tolist()) == (["<=50K", ">50K"], [1, 0])
    assert "full stop" in dataset.notes[-1]


def test_letters_without_a_header(load):
    dataset = load("k,a,x\nm,b,x\nk,b,y\nm,a,y\n", target=1)
    assert dataset.test_inputs.tolist() == [[1, 0, 1, 0], [0, 1, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1]]


@pytest.mark.parametrize("names", ['"50" "7" "52" "7.1"', '"Fiat" "Ford" "VW" "Kia"', "5 6 7 8"])
def test_row_names_as_r_writes_them(load, names):
    rows = "".join(f"{name} {n / 2} {n % 2}\n" for n, name in enumerate(names.split()))
    assert load('"x" "y"\n' + rows, target="y").test_inputs.ravel().tolist() == [0, 0.5, 1, 1.5]


@pytest.mark.parametrize(
    ("lines", "target"),
    [
        (['{0}   {1}  {2} {3}\t"car {0}"'] * 4, 4),
        (["{0}  {1} {2}\t{3}"] * 4, 4),
        (["{0} {1} {2} {3}\t"] * 4, 4),
        (["{0},{1},{2},{3},a|b"] * 4, 4),
        (["{0}\t{1}\t{2}\t{3}"] * 3 + ["{0}\t\t{1}\t{2}\t\t{3}"], 4),
        (["{0}\t{1}\t{2}\t{3}"] * 3 + ["{0} {1}\t{2}\t{3}"], 4),
    ],
)
@pytest.mark.parametrize("repeats", [1, 40])
def test_the_delimiter_that_splits_every_row(load, lines, target, repeats):
    rows = [line.format(*x, y) for line, x, y in zip(lines, X, Y, strict=True)]
    dataset = load("\n".join(rows[:3] * repeats + rows[3:]), target=target)
    assert dataset.test_inputs[-4:, :3][[0, 3]].tolist() == X[[0, 3]].tolist()
    assert dataset.test_targets[-4:].tolist() == [1, 0, 1, 0]


def test_miniboones_own_file_gives_the_arrays_of_openmls_copy(load):
    rows = "".join(" ".join(f"{value:13.6E}" for value in row) + " \n" for row in X)
    header = "@relation r\n@attribute signal {False,True}\n"
    header += "".join(f"@attribute p{n} real\n" for n in range(3)) + "@data\n"
    copy = header + "".join(f"{n < 1},{a},{b},{c}\n" for n, (a, b, c) in enumerate(X))
    dataset = load(" 1 3\n" + rows, target="signal")
    assert dataset.train_targets.tolist() == [1, 0, 0, 0]
    assert dataset.digest == load(copy, target="signal").digest == load("1 3\n" + rows).digest
    with pytest.raises(DstormError, match="1 signal and 4 background rows, but 4 rows follow"):
        load(" 1 4\n" + rows, target="signal")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


SHEET = [["A survey"], [], ["a", "b", "c", "y"], *([*x, y] for x, y in zip(X, Y, strict=True))]
TEXTS = np.array([["2"], ["1"], ["2"], ["1"]], object)


@pytest.mark.parametrize(
    "arrays",
    [
        {"X": X, "y": Y},
        {"X": sparse.csc_array(X), "Y": Y[:, None] * 1.0},
        {"fea": X.T, "gnd": Y},
        {"measured": X, "labels": TEXTS},
        {"Xtrain": X, "ytrain": Y, "Xtest": X, "ytest": Y},
        {"study": {"X": X, "y": Y}},
    ],
)
def test_matlab(load, arrays):
    dataset = load(saved(matrix_files.savemat, arrays))
    assert dataset.train_inputs.tolist() == dataset.test_inputs.tolist() == X.tolist()
    assert (dataset.classes, dataset.train_targets.tolist()) == (["1", "2"], [1, 0, 1, 0])


def test_one_new_row_in_a_matlab_file(load, write):
    preparation = load(saved(np.savez, X=X, y=Y)).preparation
    new = write("new", saved(matrix_files.savemat, {"X": X[:1]}))
    assert read_new_rows(preparation, new).tolist() == X[:1].tolist()


@pytest.mark.parametrize("labels", [saved(np.save, Y), "2\r\n1\r\n2\r\n1\r\n"])
@pytest.mark.parametrize(
    ("save", "array"),
    [(np.save, X), (sparse.save_npz, sparse.csr_array(X)), (matrix_files.mmwrite, X)],
)
def test_one_array_with_its_labels_in_another_file(load, write, save, array, labels):
    write("y", labels)
    dataset = load(saved(save, array), train_labels="y", test_labels="y")
    assert dataset.test_inputs.tolist() == X.tolist()
    assert dataset.test_targets.tolist() == [1, 0, 1, 0]
    with pytest.raises(DstormError, match="`train_labels`"):
        load(saved(save, array))


def test_workbooks(load):
    content = workbook(Notes=[["none"]], Data=[*SHEET, [1.234, None, 2, 1], ["Total", 3, 9]])
    dataset = load(content, target="y", sheet="data")
    np.testing.assert_allclose(dataset.test_inputs, [*X, [1.234, 0.75, 2]])
    assert load(content, target="y").digest == dataset.digest
    typed = load(workbook(Data=[*SHEET, ["2,5", 1.234, 2, 1]]), target="y", decimal=",")
    np.testing.assert_allclose(typed.test_inputs, [*X, [2.5, 1.234, 2]])
    with pytest.raises(DstormError, match="no sheet 'dta'; did you mean 'Data'"):
        load(content, target="y", sheet="dta")
    parts = load(workbook(Test=SHEET[2:5], Train=SHEET), target="y")
    assert (parts.train_rows, parts.test_rows) == (4, 2)


def zipped(*names):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return file.getvalue()


FRAME = pd.DataFrame({"x": [1.5], "y": [1]})
FOREIGN = {
    "Python pickle": lambda: gzip.compress(pickle.dumps(FRAME)),
    "Stata": lambda: saved(FRAME.to_stata),
    "Arrow or Feather": lambda: saved(FRAME.to_feather),
    "ORC": lambda: saved(FRAME.to_orc),
    "JSON": lambda: FRAME.to_json(orient="records", lines=True),
    "HDF5": lambda: b"\x89HDF\r\n\x1a\n\0",
    "MATLAB 7.3": lambda: b"MATLAB 7.3 MAT-file\0",
    "R data": lambda: bz2.compress(b"RDX3\nX\n\0"),
    "old Excel": lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0",
    "OpenDocument": lambda: zipped("mimetype", "Thumbnails/thumbnail.png"),
    "PyTorch": lambda: zipped("archive/data.pkl", "archive/version"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_formats_are_refused_by_name(load, name):
    with pytest.raises(DstormError, match=f"is in the {name}.* format.*does not read: "):
        load(FOREIGN[name]())


@pytest.mark.parametrize(
    "content",
    [saved(matrix_files.savemat, {"X": X, "y": Y}), saved(np.save, X), workbook(a=SHEET)],
    ids=["mat", "npy", "xlsx"],
)
def test_a_file_that_is_cut_off(load, content):
    with pytest.raises(DstormError, match="damaged"):
        load(content[:-30], target="none")


CELLS = ["1", "2.5", "-3e2", "1.500", "+1", "007", "", "NA", "nan", " ?", " 4", '"5"', ' "a,b"']
CELLS += ["1,5", "a", "Total", "# a", "x", "y", "inf", '"a\nb"', '"']


@settings(max_examples=60)
@given(
    edits=st.lists(st.tuples(st.integers(0, 17), st.sampled_from(CELLS)), max_size=4),
    delimiter=st.sampled_from([",", ";", "\t", "  "]),
    categorical=st.sampled_from([[], ["z"]]),
)
@pytest.mark.slow
def test_the_quick_reader_gives_what_the_careful_one_does(edits, delimiter, categorical):
    cells = [cell for n in range(6) for cell in (str(n % 4), f"{n}.25", "ab"[n % 2])]
    for place, cell in edits:
        cells[place] = cell
    rows = [["x", "z", "y"], *(cells[at : at + 3] for at in range(0, 18, 3))]
    text = "".join(delimiter.join(row) + "\n" for row in rows)
    rules = DataSettings(train="f", target="y", holdout=0, categorical=categorical)

    def result():
        notes = []
        try:
            table = read_delimited(text, DataFile(Path("f"), rules, notes.append, part="train"))
            dataset = prepare_table(rules, table, None, None, notes)
        except DstormError as error:
            return str(error)
        return dataset.digest, dataset.preparation, dataset.notes

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dstorm.data.formats.csv.sniffing._SAMPLE_ROWS", 3)
        patch.setattr(arrow, "_PIECE", 20)
        patch.setattr(arrow, "_PIECE_PER_COLUMN", 1)
        fast = result()
        patch.setattr(arrow.Body, "read", lambda *_, **__: None)
        assert fast == result()


def test_a_clean_table_never_meets_the_careful_reader(load, monkeypatch):
    monkeypatch.setattr("dstorm.data.formats.csv.delimited._data_rows", None)
    for gap in ",", "; ", "   ":
        dataset = load(gap.join(["x", "kind", "y\n1.5", "u", "a\nNA", "v", "b\n"]), target="y")
        assert dataset.test_inputs.tolist() == [[1.5, 1, 0], [1.5, 0, 1]]

"""The file formats that dstorm reads. Cheap to import, because the setting `format` lists them.

To add a format, write a module in this folder, and add a line at the end of `FORMATS`. The module
turns a `DataFile` into a `Table`, by whichever of these functions suit it:

    from_archive(members, file)    A folder, zip or tar archive. None if it is of another format.
    from_bytes(content, file)      A binary file, unpacked. None if it is of another format.
    from_text(text, file)          A text file, decoded. It is called if `format` names it, or if
                                   the module's `recognises(start_of_text)` is true.

The first two call `file.confirm_format(name)` once they know that the file is theirs. `parquet.py`
is a short example. If `base/io/unsupported_formats.py` refuses the format, remove its row there.
"""

FORMATS = {
    "csv": "csv.reader",
    "tsv": "csv.reader",
    "parquet": "parquet",
    "libsvm": "libsvm",
    "arff": "arff",
    "npz": "named_arrays",
    "idx": "single_array",
    "npy": "single_array",
    "mat": "named_arrays",
    "mtx": "single_array",
    "xlsx": "workbook",
    "images": "images",
    "cifar": "cifar",
}
"""Each format's module. They are tried from the last to the first, since CSV takes any text."""

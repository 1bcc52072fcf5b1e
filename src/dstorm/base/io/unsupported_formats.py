"""Well-known formats that dstorm does not read. Each is refused by its name."""

import re
from pathlib import Path

from dstorm.base.errors import DstormError

_TO_CSV = "convert it with `pandas.{}(…).to_csv(…, index=False)`"
_TO_NPZ = "load it with {}, and save it with `numpy.savez(file, X=…, y=…)`"
_TO_GRAPHML = "convert it with `networkx.write_graphml(networkx.{}(…), file)`"
_UNPACK = "unpack it first"

# Each entry is a pattern, the format's name, and what the user can do.
_BY_START = [
    (rb"MATLAB 7\.3", "MATLAB 7.3", "save it again with `save(…, '-v7')`"),
    (rb"\x89HDF\r\n", "HDF5", _TO_NPZ.format("h5py")),
    (rb"CDF[\x01\x02\x05]", "NetCDF", _TO_NPZ.format("xarray")),
    (rb"\xd0\xcf\x11\xe0", "old Excel (.xls)", "save it as .xlsx or CSV"),
    (rb"\x80[\x02-\x05]", "Python pickle", _TO_NPZ.format("pickle if you trust it")),
    (rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]", "R data", "load it in R, and use `write.csv`"),
    (rb"\$FL[23]@", "SPSS", _TO_CSV.format("read_spss")),
    (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0", "Stata", _TO_CSV.format("read_stata")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "SAS", _TO_CSV.format("read_sas")),
    (rb"SQLite format 3\0", "SQLite", _TO_CSV.format("read_sql")),
    (rb"ARROW1\0|FEA1\0", "Arrow or Feather", _TO_CSV.format("read_feather")),
    (rb"ORC[\0-\x08\n\x11]", "ORC", _TO_CSV.format("read_orc")),
    (rb"Obj\x01", "Avro", "load it with fastavro, and save it as Parquet or CSV"),
    (rb'.{4}\0{4}\{"', "safetensors", _TO_NPZ.format("safetensors")),
    (rb"7z\xbc\xaf", "7-Zip", _UNPACK),
    (rb"Rar!\x1a", "RAR", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "LZ4", _UNPACK),
    (rb"\x1f\x9d", "Unix compress (.Z)", _UNPACK),
    (rb"%PDF-", "PDF", "copy its table into a spreadsheet, and save that as CSV"),
    (rb"\s*(<\?xml[^>]*>\s*)?<gexf", "GEXF", _TO_GRAPHML.format("read_gexf")),
    (rb"(?i:\s*(\*network.*?\n\s*)?\*vertices\s)", "Pajek", _TO_GRAPHML.format("read_pajek")),
    (rb"\s*(strict )?(di)?graph\b[^\n,;]*\{", "DOT", _TO_GRAPHML.format("nx_pydot.read_dot")),
    (rb"LEDA\.GRAPH", "LEDA", _TO_GRAPHML.format("read_leda")),
    (rb">>graph6<<", "graph6", _TO_GRAPHML.format("read_graph6")),
    (rb">>sparse6<<", "sparse6", _TO_GRAPHML.format("read_sparse6")),
    (rb"(c( [^\n]*)?\n)*p (edge|sp|col) \d", "DIMACS", "keep just the two ends of each edge"),
    (
        rb'\s*\{\s*"(directed|nodes)":\s*[tf[]',
        "node-link JSON",
        _TO_GRAPHML.format("node_link_graph"),
    ),
    (rb'\s*\[?\s*\{\s*"', "JSON", _TO_CSV.format("read_json")),
]
_BY_MEMBER = [
    (r"(.*/)?data\.pkl", "PyTorch", _TO_NPZ.format("`torch.load`")),
    (r"mimetype", "OpenDocument", "save it as .xlsx or CSV"),
    (r"xl/workbook\.bin", "binary Excel (.xlsb)", "save it as .xlsx or CSV"),
    (r"(.*/)?data_batch_1", "CIFAR's Python pickle", "download its binary version instead"),
]
_BY_SUFFIX = [
    (r"\.tfrecords?", "TFRecord", _TO_NPZ.format("TensorFlow")),
    (r"\.g6", "graph6", _TO_GRAPHML.format("read_graph6")),
    (r"\.s6", "sparse6", _TO_GRAPHML.format("read_sparse6")),
]


def refuse_foreign(path: Path, start: bytes = b"", members: list[str] | None = None) -> None:
    """Refuse a file of a known format: by its first bytes, its members' names, or its suffix."""
    found: list[tuple[object, str, str]] = []
    found += [entry for entry in _BY_START if re.match(entry[0], start[:2000], re.DOTALL)]
    for entry in _BY_MEMBER:
        if any(re.fullmatch(entry[0], member) for member in members or ()):
            found.append(entry)
    found += [entry for entry in _BY_SUFFIX if re.fullmatch(entry[0], path.suffix)]
    if found:
        _, name, remedy = found[0]
        raise DstormError(
            f"{path.name} is in the {name} format, which dstorm does not read: {remedy}"
        )

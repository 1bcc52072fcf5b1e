import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from dstorm.base.errors import DstormError, Faults
from dstorm.base.io.files import slug
from dstorm.study.document import read_document


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("document") / "study.yaml"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        faults = Faults()
        document = read_document(path, faults)
        faults.raise_any()
        return document

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a: [1e-4, 1E3, .5, 10_000, -3]", {"a": [1e-4, 1000.0, 0.5, 10000, -3]}),
        (
            "a: ['1e-4', 010, 1:30, no, 2024-01-01]",
            {"a": ["1e-4", "010", "1:30", "no", "2024-01-01"]},
        ),
        ("a: [TRUE, False, null, ~]", {"a": [True, False, None, None]}),
        ("{data: {target: 1.10}, target: 1.10}", {"data": {"target": "1.10"}, "target": 1.1}),
        ("{name: 1.10, 1: x, no: y}", {"name": "1.10", "1": "x", "no": "y"}),
        ("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
        ("---\r\na:\r\n\xa0\xa0b: 1  \r\n", {"a": {"b": 1}}),
    ],
)
def test_values_are_read_as_people_mean_them(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_usual_encoding_reads_alike(read, encoding):
    assert read("name: étude\r\nseeds: 2\r\n", encoding) == {"name": "étude", "seeds": 2}


LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(50))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\n  c: 2\n  b: 3", "a.b: is repeated, on lines 2 and 4"),
        ("a:\n\tb: 1", "line 2, .* indent with spaces"),
        ("a: *missing", "undefined alias"),
        ("a: &a [*a]", "inside its own anchor"),
        ("a: 1\n---\nb: 2", "another document"),
        ("", "should hold keys"),
        pytest.param(LAUGHS, "more than 200,000 values", id="aliases"),
        pytest.param(CHAIN, "more than 32 levels", id="nesting through aliases"),
        pytest.param("a: " + "[" * 50, "more than 32 levels", id="nesting"),
        pytest.param("#" * (2**20 + 1), "more than the limit of 1 MiB", id="size"),
    ],
)
def test_faults_and_limits_are_named(read, text, message):
    with pytest.raises(DstormError, match=message):
        read(text)


WORDS = st.text("abcxyzé $'{", min_size=1).map(lambda text: f"k{text}k")
NUMBERS = st.integers(-(10**9), 10**9) | st.floats(allow_nan=False, allow_infinity=False)
VALUES = st.recursive(
    st.none() | st.booleans() | NUMBERS | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=10,
)


@given(st.dictionaries(WORDS, VALUES, max_size=4), st.booleans())
def test_what_yaml_writes_reads_back(read, document, flow):
    assert read(yaml.safe_dump(document, default_flow_style=flow, allow_unicode=True)) == document


@given(st.text("ab:-[]{}&*<,!?|>#'\" \n\t1e.", max_size=30))
def test_any_text_gives_a_mapping_or_a_plain_error(read, text):
    try:
        assert isinstance(read(text), dict)
    except DstormError as error:
        assert str(error)


@given(
    st.text(max_size=300) | st.sampled_from(["..", ".", "../x", "/etc", "-rf", "a\n"]), st.text()
)
@pytest.mark.slow
def test_a_name_becomes_one_harmless_path_component_of_its_own(name, other):
    assert (
        slug(name).strip("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-") == ""
    )
    assert slug(name)[0] not in ".-"
    assert len(slug(name)) < 100
    assert (slug(name) == slug(other)) == (name == other)

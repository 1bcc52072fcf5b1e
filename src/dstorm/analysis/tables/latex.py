"""Writing a table as LaTeX. It needs no package, but uses booktabs and graphicx if loaded."""

import unicodedata
from collections.abc import Iterator

from dstorm.analysis.tables.table import Cell, Section, Table
from dstorm.base.io.text import one_line

_LINES_PER_FLOAT = 44
_DEFINITIONS = r"""% With \usepackage{booktabs,graphicx}, rules are finer and wide tables shrink.
\providecommand{\toprule}{\hline}
\providecommand{\midrule}{\hline}
\providecommand{\bottomrule}{\hline}
\providecommand{\dstormfit}[1]{\sbox0{#1}\ifdim\wd0>\linewidth\ifdefined\resizebox
  \resizebox{\linewidth}{!}{\usebox0}\else\makebox[\linewidth]{\usebox0}\fi\else\usebox0\fi}"""
_SYMBOLS = {
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    **{symbol: f"{{{symbol}}}" for symbol in "[]*`"},
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "→": r"$\rightarrow$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "√": r"$\surd$",
    "²": "$^2$",
    "³": "$^3$",
    "–": "--",
    "—": "---",
    "…": r"\ldots{}",
    "‘": "{`}",
    "’": "'",
    "“": "{``}",
    "”": "''",
    "µ": r"$\mu$",
    **{letter: letter for letter in "ßæÆøØœŒłŁı"},
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi "
    "mathit{o} pi rho varsigma sigma tau upsilon varphi chi psi omega"
)
_SYMBOLS |= {chr(ord("α") + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())}
# For each combining character, the LaTeX command of that accent.
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))


def _character(character: str) -> str:
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    # pdflatex stops at a character that its fonts lack.
    return f"{{[}}U+{ord(character):04X}{{]}}"


def escape(text: str) -> str:
    """LaTeX that prints the text as it is. Two hyphens are kept from joining into a dash."""
    text = unicodedata.normalize("NFC", one_line(text))
    return "".join(
        "-{}" if text[i : i + 2] == "--" else _character(character)
        for i, character in enumerate(text)
    )


def _cell(cell: Cell) -> str:
    command = {"bold": "textbf", "missed": "textbf", "underlined": "underline", "missing": "emph"}
    text = escape(cell.text)
    return f"\\{command[cell.mark]}{{{text}}}" if cell.mark else text


def _row_lines(row: list[Cell]) -> list[str]:
    """A line for the row, and a smaller one for its details if it has any."""
    lines = [" & ".join(map(_cell, row)) + r" \\"]
    if any(cell.detail for cell in row):
        lines.append(" & ".join(f"{{\\tiny {escape(cell.detail)}}}" for cell in row) + r" \\[2pt]")
    return lines


def _pieces(section: Section) -> Iterator[list[str]]:
    """A section as lines of source, in pieces that each fit on a page."""
    name = rf"\textbf{{{escape(section.name)}}}"
    head = [
        rf"\dstormfit{{\begin{{tabular}}{{@{{}}l{'r' * (len(section.header) - 1)}@{{}}}}\toprule",
        " & ".join([name, *map(escape, section.header[1:])]) + r" \\ \midrule",
    ]
    rows = [_row_lines(row) for row in section.rows]
    rows_per_piece = (_LINES_PER_FLOAT - 4) // max(map(len, rows), default=1)
    for start in range(0, len(rows), rows_per_piece):
        body = [line for row in rows[start : start + rows_per_piece] for line in row]
        yield [*head, *body, r"\bottomrule\end{tabular}}\par\smallskip"]
    if not rows:
        yield [name + r"\par"]
    for note in section.notes:
        yield [escape(note) + r"\par"]
    yield [r"\medskip"]


def to_latex(table: Table) -> str:
    """Source to input into a document, in as many floats as the table needs pages."""
    floats: list[list[str]] = [[]]
    for piece in (piece for section in table.sections for piece in _pieces(section)):
        has_rows = len(piece) > 1  # a note stays with the rows above it
        if has_rows and floats[-1] and len(floats[-1]) + len(piece) > _LINES_PER_FLOAT:
            floats.append([])
        floats[-1] += piece
    lines = [_DEFINITIONS]
    for number, body in enumerate(floats):
        caption = f"{table.title}, continued." if number else f"{table.title}. {table.caption}"
        lines += [
            r"\begin{table*}[tp]",
            rf"\caption{{{escape(caption)}}}",
            r"\smallskip\scriptsize\raggedright\setlength{\tabcolsep}{5pt}",
            *body,
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"

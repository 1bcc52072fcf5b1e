"""Fonts for names in a script that matplotlib's own font lacks, such as Chinese."""

from contextlib import suppress

from matplotlib.font_manager import FontEntry, findfont, findSystemFonts, fontManager, get_font

USUAL = "DejaVu Sans"
_UNREADABLE = (OSError, RuntimeError, ValueError)


def families_for(text: str) -> list[str]:
    """The usual font, then installed ones for the characters of `text` that it cannot draw."""
    missing = {ord(character) for character in text if character.isprintable()}
    missing -= _characters(findfont(USUAL))
    families = [USUAL]
    for font in _regular_faces() if missing else []:
        if missing and (drawn := missing & _characters(font.fname)):
            families.append(font.name)
            missing -= drawn
    return families


def _regular_faces() -> list[FontEntry]:
    """Those without serifs come first."""
    # matplotlib lists the fonts only once, and would miss one that is installed to mend the boxes.
    for path in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(*_UNREADABLE):
            fontManager.addfont(path)
    faces = [
        font
        for font in fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400)
        and "Last Resort" not in font.name  # it has every character, as a box
    ]
    return sorted(faces, key=lambda font: ("Sans" not in font.name, font.name, font.fname))


def _characters(path: str) -> set[int]:
    with suppress(*_UNREADABLE):
        return set(get_font(path).get_charmap())
    return set()

"""Fonts for names in a script that matplotlib's own font lacks, such as Chinese."""

from contextlib import suppress

from matplotlib.font_manager import FontEntry, findfont, findSystemFonts, fontManager, get_font

_DEFAULT_FONT = "DejaVu Sans"
_UNREADABLE = (OSError, RuntimeError, ValueError)


def families_for(text: str) -> list[str]:
    """The default font, then installed ones for the characters of `text` that it cannot draw."""
    missing = {ord(character) for character in text if character.isprintable()}
    missing -= _characters(findfont(_DEFAULT_FONT))
    families = [_DEFAULT_FONT]
    if not missing:
        return families
    for font in _regular_faces():
        if covered := missing & _characters(font.fname):
            families.append(font.name)
            missing -= covered
        if not missing:
            break
    return families


def _regular_faces() -> list[FontEntry]:
    """The installed fonts that are neither bold nor italic, with sans-serif ones first."""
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
    """The code points that a font file can draw."""
    with suppress(*_UNREADABLE):
        return set(get_font(path).get_charmap())
    return set()

"""A MkDocs hook that makes links to files outside docs/ work on the site.

The pages link to results and examples by their paths in the repository, so that they can be read
without the site. MkDocs publishes only docs/, so each such file is added under repository/.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
LANGUAGES = {".py": "python", ".yaml": "yaml", ".toml": "toml", ".cff": "yaml", "": "text"}
# Code is matched too, so that something like `f[0](x)` in it is not taken for a link.
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)(?P<path>[^)#\s]+)", re.DOTALL)
NOT_SEARCHED = "---\nsearch: {exclude: true}\n---\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Point every page's links at the site, and add the files that they lead to."""
    pending = [DOCS / page.src_uri for page in files.documentation_pages()]
    done = set()
    while pending:
        path = pending.pop()
        if path in done:
            continue
        done.add(path)
        uri = site_path(path)
        if uri.endswith(".md"):
            text, targets = with_site_links(path)
            pending += targets
            if path.is_relative_to(DOCS):
                files.src_uris[uri].content_string = text
            else:
                files.append(File.generated(config, uri, content=NOT_SEARCHED + text))
        elif not path.is_relative_to(DOCS):
            files.append(File.generated(config, uri, abs_src_path=str(path)))
    return files


def site_path(path: Path) -> str:
    """Where a file or folder is on the site. Folders and source files become pages."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    # MkDocs leaves out names that start with a dot.
    name = "/".join(part.lstrip(".") for part in path.relative_to(ROOT).parts)
    is_shown_as_page = path.is_dir() or path.suffix in LANGUAGES
    return f"repository/{name}.md" if is_shown_as_page else f"repository/{name}"


def as_markdown(path: Path) -> str:
    """A Markdown file itself, a list of a folder's entries, or a source file as a code block."""
    if path.suffix == ".md":
        return path.read_text("utf-8")
    title = f"# `{path.relative_to(ROOT)}`\n\n"
    if path.is_dir():
        names = sorted(entry.name for entry in path.iterdir())
        # A results folder's runs/ is large, and is not part of the repository.
        names = [name for name in names if name[0] not in "._" and name != "runs"]
        return title + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in names)
    return f"{title}```{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}```\n"


def with_site_links(path: Path) -> tuple[str, list[Path]]:
    """The page for `path` with its links rewritten, and the paths that they lead to."""
    folder = Path(site_path(path)).parent
    targets = []

    def rewrite(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = Path(os.path.normpath(path.parent / match["path"]))
        if not target.exists():
            return match[0]  # MkDocs reports it as a broken link
        targets.append(target)
        return "](" + os.path.relpath(site_path(target), folder)

    return CODE_OR_LINK.sub(rewrite, as_markdown(path)), targets

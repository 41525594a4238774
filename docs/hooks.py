"""MkDocs hooks that let the same Markdown work on a git host and as a site.

On a git host, a page can link to any file or folder of the repository. The site has only docs/, so
each such target gets a page under repository/, and the link is pointed there. A missing target is
left alone, so that MkDocs reports it.

A comment `<!-- api: PACKAGE -->`, which a git host hides, becomes the reference of the names in
that package's `__all__`, or of the results' classes.
"""

import os
import re
from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
API = re.compile(r"<!-- api: ([\w.]+) -->")
RESULTS = [
    *("api.results.RunResult", "api.results.Solution", "api.studies.StudyResult"),
    *("api.calibration.Calibration", "api.agent.Bill"),
    *("results.CustomerResult", "results.Reference", "results.Comparison", "results.Day"),
]
RESULT_OPTIONS = "    options: {inherited_members: true, show_root_full_path: false}"


def on_files(files, config):
    waiting = [
        target
        for page in files.documentation_pages()
        for target in outside_targets(page.content_string, (DOCS / page.src_uri).parent)
    ]
    while waiting:
        path = waiting.pop()
        uri = place_of(path).relative_to(DOCS).as_posix()
        if uri not in files.src_uris:
            text, folder = markdown_of(path), path if path.is_dir() else path.parent
            waiting += outside_targets(text, folder)
            content = relinked(text, folder, place_of(path).parent)
            files.append(File.generated(config, uri, content=content))


def on_page_markdown(markdown, page, **_):
    if page.file.generated_by:
        return markdown
    folder = (DOCS / page.file.src_uri).parent
    return API.sub(lambda found: api_of(found[1]), relinked(markdown, folder, folder))


def api_of(package):
    if package == "results":
        entries = (f"::: commonwatt_lab.{name}\n{RESULT_OPTIONS}" for name in RESULTS)
        return "\n\n".join(["## Results", *entries])
    names = (name for name in import_module(package).__all__ if not name.startswith("_"))
    return "\n\n".join([f"## `{package}`", *(f"::: {package}.{name}" for name in names)])


def is_outside(path):
    return path.exists() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS)


def outside_targets(text, folder):
    return filter(is_outside, ((folder / link).resolve() for link in RELATIVE_LINK.findall(text)))


def place_of(path):
    """Where the site has this file, as a path under docs/."""
    return DOCS / "repository" / f"{path.relative_to(ROOT)}.md" if is_outside(path) else path


def relinked(text, written_in, shown_in):
    def link_for(found):
        target = place_of((written_in / found[0]).resolve())
        return Path(os.path.relpath(target, shown_in)).as_posix()

    return RELATIVE_LINK.sub(link_for, text)


def markdown_of(path):
    title = f"# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_dir():
        names = sorted(each.name for each in path.iterdir() if each.name[0] not in "._")
        return title + "".join(f"- [`{name}`]({name})\n" for name in names)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"{title}````{path.suffix[1:]}\n{text}\n````\n"

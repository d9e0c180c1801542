"""A hook for MkDocs. It adds what is not in docs/: the README, the API and source files."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]

_OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
_LINK = re.compile(r"\]\((?!http|#)([^)#]+)")
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".sbatch": "bash"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {name: (ROOT / source) for source, name in _OUTSIDE.items()}
    pages |= {file.src_uri: ROOT / "docs" / file.src_uri for file in files.documentation_pages()}
    texts = {"api.md": _api()}
    for name, path in pages.items():
        texts[name] = _relinked(path, texts)
    for name, text in texts.items():
        if old := files.get_file_from_path(name):
            files.remove(old)
        files.append(File.generated(config, name, content=text))
    return files


def on_page_content(html: str, **_: object) -> str:
    """Drop the roles that docstrings put before a name."""
    return re.sub(r":(?:class|func|meth):<code>~?", "<code>", html)


def _relinked(page: Path, texts: dict[str, str]) -> str:
    """Return a page with its links as the site has them. The files they name join ``texts``."""

    def moved(link: re.Match[str]) -> str:
        target = (page.parent / link[1]).resolve().relative_to(ROOT)
        if target.parts[0] == "docs":
            return f"]({target.relative_to('docs').as_posix()}"
        if (name := _OUTSIDE.get(target.as_posix())) is None:
            texts[name := f"source/{'-'.join(target.parts)}.md"] = _listing(ROOT / target)
        return f"]({name}"

    return _LINK.sub(moved, page.read_text("utf-8"))


def _listing(path: Path) -> str:
    paths = sorted(p for p in path.iterdir() if p.suffix in _LANGUAGES) if path.is_dir() else [path]
    return "\n".join(
        f"# {each.relative_to(ROOT).as_posix()}\n\n"
        f"````{_LANGUAGES.get(each.suffix, 'text')}\n{each.read_text('utf-8')}````\n"
        for each in paths
    )


def _api() -> str:
    """List the names of the reference, each with those of its members that the reference has."""
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    mentioned, lines = set(re.findall(r"`([a-z]\w*)", reference)), ["# API"]
    for name in re.findall(r"^\| `(maid_torch[.\w]*)` \|", reference, re.MULTILINE):
        module = importlib.import_module(name)
        lines.append(f"## `{name}`")
        for found in (getattr(module, public) for public in module.__all__):
            members = [key for key in vars(found) if key in mentioned and inspect.isclass(found)]
            path = f"{found.__module__}.{found.__name__}"
            lines.append(f"::: {path}\n    options:\n      members: {members}")
    return "\n\n".join(lines)

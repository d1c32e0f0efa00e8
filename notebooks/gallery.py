"""A hook of MkDocs: each notebook becomes a page with its stored results, and links to notebooks lead there."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

_FOLDER = Path(__file__).resolve().parent
_LINK = r"\(\.\./notebooks/([\w-]+)\.ipynb\)"
# Without a table of contents, the page is wide enough for the code.
_WIDE_PAGE = "---\nhide: [toc]\n---\n\n"
_TEMPLATE = """{% extends "markdown/index.md.j2" %}
{% block stream %}<pre class="printed">{{ output.text | escape }}</pre>{% endblock stream %}"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(_FOLDER.glob("*.ipynb")):
        text, resources = MarkdownExporter(raw_template=_TEMPLATE).from_filename(str(path), {"unique_key": path.stem})
        text = _WIDE_PAGE + text.replace("![png]", "![The picture that this code draws]")
        text += f"\n\n[All notebooks](../notebooks.md) · [Download this one]({path.name})\n"
        for name, content in {f"{path.stem}.md": text, path.name: path.read_bytes(), **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def with_first_picture(heading: re.Match[str]) -> str:
        picture = next(name for name in files.src_uris if name.startswith(f"notebooks/{heading[1]}_"))
        return f"{heading[0]}\n\n[![Its first picture]({picture})](notebooks/{heading[1]}.md)"

    markdown = re.sub(rf"^### .*{_LINK}\n\n.*", with_first_picture, markdown, flags=re.M)
    return re.sub(_LINK, r"(notebooks/\1.md)", markdown)

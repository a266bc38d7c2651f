"""The site's menu and its links to Python names, from Markdown that also reads as it is."""

import re

from sphinx.application import Sphinx


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    """Use the README's table of pages. A page that it leaves out then fails the build."""
    if page != app.config.root_doc:
        return
    table = source[0].partition("\n## Manual\n")[2]
    for caption, cell in re.findall(r"^\| (.+?) \| (\[.+) \|$", table, flags=re.MULTILINE):
        links = re.findall(r"\[(.+?)\]\((.+?)\)", cell)
        entries = "".join(f"{title} <{path}>\n" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def link_to_names(app: Sphinx, page: str, source: list[str]) -> None:
    """After a file's name, MyST looks only for headings."""
    source[0] = re.sub(r"\]\([\w./]*python\.md#sobol_dask\.", "](#sobol_dask.", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_names)
    app.connect("source-read", add_menu)

"""Make tour.ipynb from the manual's three worked paths, and put its results back in them.

    python experiments/tour.py

In those pages a block of Python may be followed by a block of text, for what it prints, and by a
picture, for what it draws.
"""

import base64
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbclient
import nbformat

DOCS, TOUR = Path(__file__).parents[1] / "docs", Path(__file__).with_suffix(".ipynb")
PAGES = [DOCS / f"{name}.md" for name in ("lender", "investor", "researcher")]
STEP = re.compile(
    r"```python\n(?P<code>.*?)\n```\n"
    r"(?:\n```text\n(?P<text>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.DOTALL,
)
OPENING = """# A tour of popl-jax

An investor with capital 1 may borrow up to `limit` at interest `rate`, and maximises γ: the \
return that is met with probability 1 − α. This notebook follows the manual's three paths. Each \
runs on its own. It downloads nothing, and writes two small files in the current folder.

On Colab or Kaggle, choose a GPU runtime, upload or clone the repository, and run \
`%pip install -q "./popl-jax[notebook]"`, with the path of that folder, before the next cell."""
DEVICES = """import jax

print("Running on:", ", ".join(device.device_kind for device in jax.local_devices()))"""


def _cells() -> Iterator[tuple[str, str]]:
    yield from (("markdown", OPENING), ("code", DEVICES))
    for page in PAGES:
        text = re.sub(r"\]\((\w+\.md)", r"](../docs/\1", page.read_text("utf-8"))
        end = 0
        for step in STEP.finditer(text):
            yield "markdown", text[end : step.start()].strip()
            yield "code", step["code"] + ";" * bool(step["picture"])
            end = step.end()
        yield "markdown", text[end:].strip()


def notebook() -> Any:
    made = {"markdown": nbformat.v4.new_markdown_cell, "code": nbformat.v4.new_code_cell}
    cells = [made[kind](text, id=str(i)) for i, (kind, text) in enumerate(_cells()) if text]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def results(book: Any) -> list[tuple[str, list[bytes]]]:
    """Run it, and give what each block of code printed and drew. Warnings are left out."""
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(book, timeout=300).execute(cwd=folder)
    found = []
    for cell in (x for x in book.cells if x.cell_type == "code"):
        printed = [x.text for x in cell.outputs if x.get("name") == "stdout"]
        printed += [x.data["text/plain"] + "\n" for x in cell.outputs if "execution_count" in x]
        drawn = [x.data["image/png"] for x in cell.outputs if "image/png" in x.get("data", {})]
        found.append(("".join(printed), list(map(base64.b64decode, drawn))))
    return found


def main() -> None:
    nbformat.write(notebook(), TOUR)
    found = iter(results(notebook())[1:])

    def refreshed(step: re.Match[str]) -> str:
        printed, drawn = next(found)
        if step["picture"]:
            (DOCS / step["picture"]).write_bytes(drawn[0])
        if step["text"] is None:
            return step[0]
        return step[0].replace(f"```text\n{step['text']}", f"```text\n{printed}")

    for page in PAGES:
        page.write_text(STEP.sub(refreshed, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
